//! `LISTEN`, for hints at new dispatches and new events.

use std::time::Duration;

use sqlx::postgres::PgListener;
use tokio::time::timeout;

use super::session::{DEADLINE, dial, within};
use super::{Error, Result};
use crate::config::DatabaseUrl;

/// After this much silence, the connection is asked to prove that it is alive.
const HEARTBEAT: Duration = Duration::from_secs(5);

/// What a notification says there may be more of.
#[derive(Clone, Copy)]
pub(crate) enum Hint {
    Dispatches,
    Events,
}

/// A connection that listens for notifications.
pub(crate) struct Hints(PgListener);

impl Hints {
    pub(crate) const DISPATCHES_CHANNEL: &str = "outbox_new";
    const EVENTS_CHANNEL: &str = "outbox_events";

    pub(crate) async fn listen(url: &DatabaseUrl, channel: &str) -> Result<Self> {
        let mut listener: PgListener = dial(url, "listener").await?;
        if !url.is_pooled() {
            // A listener that has frozen or vanished would keep the server's queue of notifications
            // from being emptied. Once that is full, the application's commits fail.
            let limits = "SET tcp_user_timeout = '10s'; SET tcp_keepalives_idle = '30s'";
            within(DEADLINE, sqlx::raw_sql(limits).execute(&mut listener)).await?;
        }
        within(DEADLINE, listener.listen(channel)).await?;
        Ok(Self(listener))
    }

    /// Listens for new events too.
    pub(crate) async fn also_for_events(&mut self) -> Result<()> {
        within(DEADLINE, self.0.listen(Self::EVENTS_CHANNEL)).await
    }

    /// Waits for a hint. After an error, hints may have been missed, and this listener must not be
    /// used again.
    pub(crate) async fn next(&mut self) -> Result<Hint> {
        loop {
            let Ok(received) = timeout(HEARTBEAT, self.0.try_recv()).await else {
                within(HEARTBEAT, sqlx::raw_sql("SELECT 1").execute(&mut self.0)).await?;
                continue;
            };
            let Some(notification) = received? else {
                return Err(Error::Driver("the connection closed".to_owned()));
            };
            if notification.channel() == Self::EVENTS_CHANNEL {
                return Ok(Hint::Events);
            }
            return Ok(Hint::Dispatches);
        }
    }
}
