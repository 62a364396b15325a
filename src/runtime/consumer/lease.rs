//! A worker's lease on one consumer.

use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until, timeout_at};

use crate::store::consumers::{self, Checkpoint, Cursor, Holder};
use crate::store::{self, Connection, Link};

/// The lease, whether or not this worker has it at the moment, and the consumer's connection.
pub(super) struct ConsumerLease {
    pub(super) holder: Holder,
    pub(super) link: Link,
    /// When the last successful renewal was sent, or `None` if this worker does not have the lease.
    renewed: Option<Instant>,
}

impl ConsumerLease {
    pub(super) fn new(holder: Holder, link: Link) -> Self {
        Self {
            holder,
            link,
            renewed: None,
        }
    }

    fn renewal_interval(&self) -> Duration {
        self.holder.lease / 3
    }

    /// When the lease is due for renewal, if this worker has it.
    pub(super) fn next_renewal(&self) -> Option<Instant> {
        Some(self.renewed? + self.renewal_interval())
    }

    /// Takes the lease, or renews it if that is due. Returns whether this worker has it.
    pub(super) async fn hold(&mut self) -> store::Result<bool> {
        let sent = Instant::now();
        if self.next_renewal().is_some_and(|due| sent < due) {
            return Ok(true);
        }
        let holder = &self.holder;
        let hold = async |db: &mut Connection| consumers::hold(db, holder).await;
        let is_held = self.link.run(hold).await?;
        if is_held && self.renewed.is_none() {
            tracing::info!("this worker now runs the consumer {}", holder.consumer);
        }
        self.renewed = is_held.then_some(sent);
        Ok(is_held)
    }

    /// Renews the lease while the handler works, and returns only if the lease is lost.
    ///
    /// If the database does not answer, the lease counts as lost after five sixths of its length.
    /// The caller then stops the handler, before the lease expires and another worker starts on the
    /// same events.
    pub(super) async fn renew_until_lost(&mut self) {
        while let Some(renewed) = self.renewed {
            let due = renewed + self.renewal_interval();
            let deadline = renewed + self.renewal_interval() * 5 / 2;
            let renew = async {
                sleep_until(due.into()).await;
                while self.hold().await.is_err() {
                    sleep(self.link.retry_delay()).await;
                }
            };
            if timeout_at(deadline.into(), renew).await.is_err() {
                return;
            }
        }
    }

    /// Moves the cursor. It keeps trying for as long as the lease lasts, because a lost checkpoint
    /// would mean a repeat of the batch.
    pub(super) async fn checkpoint(&mut self, from: &Cursor, to: Checkpoint) -> store::Result<()> {
        let has_news = to.through_id > from.last_event_id || to.rest.is_some();
        if !has_news {
            return Ok(());
        }
        loop {
            let holder = &self.holder;
            let write =
                async |db: &mut Connection| Ok(consumers::checkpoint(db, holder, from, to).await?);
            match self.link.run(write).await {
                // If the cursor did not move, the next read finds out that it was lost or reset.
                Ok(_) => return Ok(()),
                Err(_) if self.is_unexpired() => sleep(self.link.retry_delay()).await,
                Err(error) => return Err(error),
            }
        }
    }

    fn is_unexpired(&self) -> bool {
        let length = self.holder.lease;
        self.renewed.is_some_and(|at| at.elapsed() < length)
    }

    pub(super) fn mark_lost(&mut self) {
        let name = &self.holder.consumer;
        tracing::warn!("this worker has lost its lease on the consumer {name}");
        self.renewed = None;
    }

    /// Gives up the lease, if this worker has it. If that fails, the lease expires by itself.
    pub(super) async fn release(&mut self) {
        if self.renewed.is_some() {
            let holder = &self.holder;
            let release = async |db: &mut Connection| consumers::release(db, holder).await;
            let _ = self.link.run(release).await;
        }
    }
}
