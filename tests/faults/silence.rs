//! Watches for a time in which work stands still and nothing says so.

use std::time::{Duration, Instant};

use sqlx::{Connection, PgConnection};

use super::receivers::Receivers;

/// Whether work is due, and whether `status` would show anything wrong.
const LOOK: &str =
    "SELECT EXISTS (SELECT FROM outboxd.dispatch_queue WHERE next_attempt_at <= now()),
                           EXISTS (SELECT FROM outboxd.list_stalls())
                           OR NOT EXISTS (SELECT FROM outboxd.workers WHERE alive_until > now())";

/// Returns once work has been due for `limit`, while nothing arrived and nothing was reported.
pub async fn wait_for_silent_stall(url: &str, receivers: &Receivers, limit: Duration) {
    let look = async || {
        let mut connection = PgConnection::connect(url).await?;
        sqlx::query_as::<_, (bool, bool)>(LOOK)
            .fetch_one(&mut connection)
            .await
    };
    let mut received = receivers.count();
    let mut silent_since = Instant::now();
    while silent_since.elapsed() < limit {
        tokio::time::sleep(Duration::from_secs(1)).await;
        // If the database does not answer, neither would `status`, which is plain enough.
        let seen = tokio::time::timeout(Duration::from_secs(5), look()).await;
        let has_moved = std::mem::replace(&mut received, receivers.count()) != received;
        if has_moved || !matches!(seen, Ok(Ok((true, false)))) {
            silent_since = Instant::now();
        }
    }
}
