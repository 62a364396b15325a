//! The reporter tells the database of a pool's unhealthy destinations, and renews the pool's shares
//! of `fleet_concurrency`.
//!
//! It owns one connection, so that no claim waits for a report on thousands of other destinations.
//! If it dies, its pool dies too, and the shares lapse within a lease.

use std::time::Instant;

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::messages::{Message, Step};
use crate::policy::pool::{Grant, UsageReport};
use crate::store::{self, Connection, Link, limits};

pub(super) struct Reporter;

pub(super) struct Report(pub(super) Vec<UsageReport>);

pub(super) struct State {
    pool: PoolContext,
    link: Link,
}

impl Actor for Reporter {
    type Msg = Report;
    type State = State;
    type Arguments = PoolContext;

    async fn pre_start(
        &self,
        _: ActorRef<Report>,
        pool: PoolContext,
    ) -> Result<State, ActorProcessingErr> {
        let link = pool.link("reporter");
        Ok(State { pool, link })
    }

    async fn handle(&self, _: ActorRef<Report>, report: Report, state: &mut State) -> Step {
        let outcome = state.send(&report.0).await;
        let has_failed = outcome.is_err();
        let grants = outcome.unwrap_or_default();
        state.pool.actor.cast(Message::Granted(grants))?;
        if has_failed {
            tokio::time::sleep(state.link.retry_delay()).await;
        }
        Ok(())
    }
}

impl State {
    async fn send(&mut self, reports: &[UsageReport]) -> store::Result<Vec<Grant>> {
        let pool = &self.pool;
        let lease = pool.lease();
        let sent = Instant::now();
        let share = async |db: &mut Connection| {
            limits::share_slots(db, &pool.worker.name, &pool.name, lease, reports).await
        };
        let granted = self.link.run(share).await?;
        // The database keeps a share for a whole lease, and the pool relies on it for only half.
        let until = sent + lease / 2;
        let grants = granted.into_iter().map(|slots| Grant { slots, until });
        Ok(grants.collect())
    }
}
