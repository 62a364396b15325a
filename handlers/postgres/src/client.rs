//! The kinds of connection that can be opened.

use futures_util::future::BoxFuture;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions, PgRow};
use sqlx::{Connection, Executor, PgConnection};

/// Something of the driver's that has one connection.
pub trait Client: Sized + Send {
    /// Connects once. The options may be good for only one connection.
    fn open(options: PgConnectOptions) -> BoxFuture<'static, sqlx::Result<Self>>;

    /// Runs a simple query, which is safe behind a pooler.
    fn ask(&mut self, question: &'static str) -> BoxFuture<'_, sqlx::Result<PgRow>>;
}

impl Client for PgConnection {
    fn open(options: PgConnectOptions) -> BoxFuture<'static, sqlx::Result<Self>> {
        Box::pin(async move { Self::connect_with(&options).await })
    }

    fn ask(&mut self, question: &'static str) -> BoxFuture<'_, sqlx::Result<PgRow>> {
        self.fetch_one(sqlx::raw_sql(question))
    }
}

/// It must not be used again once its connection has closed.
impl Client for PgListener {
    fn open(options: PgConnectOptions) -> BoxFuture<'static, sqlx::Result<Self>> {
        Box::pin(async move {
            // The driver's listener takes its connection from a pool.
            let pool = PgPoolOptions::new()
                .max_connections(1)
                .max_lifetime(None)
                .idle_timeout(None)
                .connect_lazy_with(options);
            let mut listener = Self::connect_with(&pool).await?;
            listener.eager_reconnect(false);
            Ok(listener)
        })
    }

    fn ask(&mut self, question: &'static str) -> BoxFuture<'_, sqlx::Result<PgRow>> {
        self.fetch_one(sqlx::raw_sql(question))
    }
}
