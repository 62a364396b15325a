//! `database`: where PostgreSQL is.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::problem::{ConfigError, Problem};
use super::reader::Field;
use super::values;

#[derive(Clone)]
pub(crate) struct Database {
    /// An unset variable here is a mistake only once a command needs to connect.
    pub(crate) url: Result<DatabaseUrl, Problem>,
    pub(crate) listen_url: Option<DatabaseUrl>,
}

impl Default for Database {
    fn default() -> Self {
        Self {
            url: Err(Problem::general("no database is configured")),
            listen_url: None,
        }
    }
}

impl Database {
    pub(crate) fn url(&self) -> Result<&DatabaseUrl, ConfigError> {
        self.url.as_ref().map_err(|problem| problem.clone().into())
    }
}

/// It may hold a password, so it prints as its host alone.
#[derive(Clone)]
pub(crate) struct DatabaseUrl {
    url: url::Url,
    /// Set by the configuration, or by the first connection that meets a pooler. Nothing clears it.
    is_pooled: Arc<AtomicBool>,
}

impl DatabaseUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let url = url::Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"));
        url.map(|url| Self { url, is_pooled: Arc::default() }).ok_or_else(|| {
            "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any of / ? # @ in the password percent-encoded"
                .to_owned()
        })
    }

    pub(crate) fn expose(&self) -> &url::Url {
        &self.url
    }

    pub(crate) fn is_pooled(&self) -> bool {
        self.is_pooled.load(Ordering::Relaxed)
    }

    pub(crate) fn mark_pooled(&self) {
        self.is_pooled.store(true, Ordering::Relaxed);
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.url.host_str() {
            Some(host) => write!(formatter, "{host}:{}", self.url.port().unwrap_or(5432)),
            None => formatter.write_str("the local socket"),
        }
    }
}

pub(super) fn read(database: &mut Database, field: &Field<'_>) {
    let section = field.section(&["url", "listen_url", "pooled"]);
    if let Some(url) = section.get("url") {
        match url.try_text() {
            Err(mut problem) if problem.is_about_environment => {
                problem.message.push_str(
                    "; it names the database, as in postgres://USER:PASSWORD@HOST/DATABASE",
                );
                database.url = Err(problem);
            }
            Err(problem) => url.add(problem),
            Ok(text) => {
                database.url = DatabaseUrl::parse(&text)
                    .map_err(|cause| Problem::new(url.place(), format!("database.url: {cause}")));
                // A wrong DATABASE_URL is no mistake of a file that names another database.
                if let (Err(problem), Some(_)) = (&database.url, url.place().file) {
                    url.add(problem.clone());
                }
            }
        }
    }
    if let (Some(true), Ok(url)) = (section.parse("pooled", values::boolean), &database.url) {
        url.mark_pooled();
    }
    let optional_url = |text: &str| {
        (!text.is_empty())
            .then(|| DatabaseUrl::parse(text))
            .transpose()
    };
    database.listen_url = section
        .get("listen_url")
        .and_then(|url| url.parse_secret(optional_url))
        .flatten();
}
