//! A second connection that watches one try of `migrate`, because a connection that waits for a lock
//! can neither ask who has it nor stop waiting.

use std::time::{Duration, Instant};

use super::blockers::{self, Blocker};
use crate::store::{Result, Session};

const LOOK_EVERY: Duration = Duration::from_millis(20);

/// What an observer saw and did.
#[derive(Default)]
pub(super) struct Observed {
    /// The last transactions that the try was seen to wait for.
    pub(super) blockers: Vec<Blocker>,
    pub(super) was_cancelled: bool,
}

pub(super) struct Observer {
    /// `None` if this try goes unobserved.
    pub(super) session: Option<Session>,
    /// The server process of the try.
    pub(super) pid: i32,
    pub(super) observed: Observed,
}

impl Observer {
    /// Runs `work`, and notes whom it waits for.
    ///
    /// PostgreSQL's `lock_timeout` starts again for each lock, and a change may need many. So if
    /// there is a `limit`, this cancels any wait that is later than that after the first wait began.
    pub(super) async fn watch<T>(
        &mut self,
        limit: Option<Duration>,
        work: impl Future<Output = T>,
    ) -> T {
        tokio::pin!(work);
        tokio::select! {
            outcome = &mut work => outcome,
            // If the observer fails, `lock_timeout` still ends each wait.
            _ = self.look_until_failure(limit) => work.await,
        }
    }

    async fn look_until_failure(&mut self, limit: Option<Duration>) -> Result<()> {
        let Some(session) = &mut self.session else {
            return Ok(());
        };
        let mut first_wait = None;
        loop {
            let blockers = blockers::of_process(session, self.pid).await?;
            if !blockers.is_empty() {
                self.observed.blockers = blockers;
                let waited = first_wait.get_or_insert_with(Instant::now).elapsed();
                if limit.is_some_and(|limit| waited >= limit) {
                    self.observed.was_cancelled = true;
                    blockers::cancel_wait(session, self.pid).await?;
                }
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}
