//! Where a command gets its configuration and its database from.

use std::path::PathBuf;

use super::errors::explain;
use crate::config::{self, Config, ConfigError, DatabaseUrl};
use crate::operations;
use crate::store::{self, Connection, Session};

/// The path of the configuration file, if there is one.
pub(super) struct Source(pub(super) Option<PathBuf>);

impl Source {
    pub(super) fn load(&self) -> Result<Config, ConfigError> {
        config::load(self.0.as_deref())
    }

    /// As `load`, and warns of files that look like definitions but are not read.
    pub(super) fn load_definitions(&self) -> Result<Config, ConfigError> {
        if let Some(file) = &self.0 {
            for path in config::passed_over(file) {
                tracing::warn!(
                    "{} is not read; only .yaml and .yml files directly in that folder are",
                    path.display()
                );
            }
        }
        self.load()
    }

    /// Works without the configuration's secrets, which an operator's shell may not have.
    pub(super) fn database_url(&self) -> Result<DatabaseUrl, ConfigError> {
        let (config, _missing_secrets) = config::load_without_secrets(self.0.as_deref())?;
        config.database.url().cloned()
    }

    pub(super) async fn connect(&self) -> anyhow::Result<Session> {
        connect(&self.database_url()?).await
    }

    /// Connects, and runs one operation.
    pub(super) async fn operate<T>(
        &self,
        operation: impl AsyncFnOnce(&mut Connection) -> operations::Result<T>,
    ) -> anyhow::Result<T> {
        let mut session = self.connect().await?;
        operate(&mut session, operation).await
    }
}

/// Opens a session, and checks that the database's schema is one that this program can use.
pub(super) async fn connect(url: &DatabaseUrl) -> anyhow::Result<Session> {
    let mut session = store::connect(url, "command").await?;
    session
        .run(async |db| store::schema::require(db).await)
        .await?;
    Ok(session)
}

/// Runs an operation, and words its error for the command line.
pub(super) async fn operate<T>(
    session: &mut Session,
    operation: impl AsyncFnOnce(&mut Connection) -> operations::Result<T>,
) -> anyhow::Result<T> {
    let work = async |db: &mut Connection| operations::split_store_error(operation(db).await);
    session.run(work).await?.map_err(explain)
}
