//! `LISTEN`, for hints at new dispatches and new events.

use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use tokio::time::timeout;

use super::session::{DEADLINE, options, within};
use super::{Error, Result};
use crate::config::DatabaseUrl;

/// After this much silence, the connection is asked to prove that it is alive.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub(crate) struct Hints(PgListener);

impl Hints {
    pub(crate) const CHANNEL: &str = "outbox_new";
    pub(crate) const EVENTS_CHANNEL: &str = "outbox_events";

    pub(crate) async fn listen(url: &DatabaseUrl, channel: &str) -> Result<Self> {
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None);
        let pool = pool.connect_lazy_with(options(url, "listener")?);
        let mut listener = within(DEADLINE, PgListener::connect_with(&pool)).await?;
        listener.eager_reconnect(false);
        within(DEADLINE, listener.listen(channel)).await?;
        Ok(Self(listener))
    }

    pub(crate) async fn also_for_events(&mut self) -> Result<()> {
        within(DEADLINE, self.0.listen(Self::EVENTS_CHANNEL)).await
    }

    /// Waits for a hint, and says whether it is about events. After an error, hints may have been missed, and this listener is spent.
    pub(crate) async fn next(&mut self) -> Result<bool> {
        loop {
            match timeout(HEARTBEAT, self.0.try_recv()).await {
                Ok(received) => {
                    let is_about_events =
                        received?.map(|hint| hint.channel() == Self::EVENTS_CHANNEL);
                    return is_about_events
                        .ok_or_else(|| Error::Driver("the connection closed".to_owned()));
                }
                Err(_) => within(HEARTBEAT, sqlx::raw_sql("SELECT 1").execute(&mut self.0)).await?,
            };
        }
    }
}
