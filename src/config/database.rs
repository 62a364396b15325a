//! `database`: where PostgreSQL is.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use outboxd_postgres::ConnectionString;

use super::problem::{ConfigError, Problem};
use super::reader::Field;
use super::values;
use crate::policy::failover::CurrentServer;

#[derive(Clone)]
pub(crate) struct Database {
    /// An unset variable here is a mistake only for a command that needs to connect, so the
    /// problem is kept until then.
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

/// A connection string of PostgreSQL. It may hold a password, so it prints as its hosts alone.
#[derive(Clone)]
pub(crate) struct DatabaseUrl {
    string: ConnectionString,
    /// Whether a pooler is in between. The configuration sets this, or the first connection that
    /// meets a pooler does. Every clone shares it, and nothing clears it.
    is_pooled: Arc<AtomicBool>,
    /// Which server it leads to. Every clone shares this too.
    server: Arc<CurrentServer>,
}

impl DatabaseUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        Ok(Self {
            string: ConnectionString::parse(text)?,
            is_pooled: Arc::default(),
            server: Arc::default(),
        })
    }

    pub(crate) fn string(&self) -> &ConnectionString {
        &self.string
    }

    pub(crate) fn server(&self) -> &CurrentServer {
        &self.server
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
        self.string.fmt(formatter)
    }
}

pub(super) fn read(database: &mut Database, field: &Field<'_>) {
    let section = field.section(&["url", "listen_url", "pooled"]);
    if let Some(field) = section.get("url") {
        read_url(database, field);
    }
    let is_pooled = section.parse("pooled", values::boolean).unwrap_or(false);
    if is_pooled && let Ok(url) = &database.url {
        url.mark_pooled();
    }
    database.listen_url = section.get("listen_url").and_then(listen_url);
}

fn read_url(database: &mut Database, field: &Field<'_>) {
    let text = match field.try_text() {
        Ok(text) => text,
        Err(mut problem) if problem.is_about_environment => {
            let advice = "; it names the database, as in postgres://USER:PASSWORD@HOST/DATABASE";
            problem.message.push_str(advice);
            database.url = Err(problem);
            return;
        }
        Err(problem) => {
            field.add(problem);
            return;
        }
    };
    database.url = DatabaseUrl::parse(&text)
        .map_err(|cause| Problem::new(field.place(), format!("database.url: {cause}")));
    // The defaults take the URL from DATABASE_URL. A wrong one is not reported here, because the
    // file may yet name another database.
    let is_in_file = field.place().file.is_some();
    if is_in_file && let Err(problem) = &database.url {
        field.add(problem.clone());
    }
}

/// An empty value counts as none.
fn listen_url(field: &Field<'_>) -> Option<DatabaseUrl> {
    if field.trimmed_text()?.is_empty() {
        return None;
    }
    field.parse_secret(DatabaseUrl::parse)
}
