//! The janitor does a worker's regular upkeep. In each sweep it:
//!
//! - takes back expired leases;
//! - makes the history's partitions;
//! - stores what the pools have done lately;
//! - advances a replay that no command is waiting for, such as one that the API started;
//! - expires old history and idempotency keys;
//! - clears away the routes that no pool uses any more.
//!
//! It owns one connection and holds no work, so its death loses nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::messages::{self, SupervisorRef};
use super::{Context, seconds};
use crate::policy::lease_checks::{Found, LeaseChecks};
use crate::policy::outages::Outages;
use crate::store::upkeep::{self, Recovery};
use crate::store::{self, Connection, Link, activity, replays};
use crate::telemetry::metrics::PoolMeter;

/// The most expired leases that one sweep takes back.
const RECOVERY_BATCH: i32 = 1000;
const RETENTION_INTERVAL: Duration = Duration::from_secs(30);
/// Counting the due rows is followed by a rest this many times its length. A count is slow beside a
/// large backlog or an old snapshot, and the charts then repeat the last one.
const COUNT_REST_FACTOR: u32 = 100;

pub(super) struct Janitor;

pub(super) struct Sweep;

pub(super) struct State {
    context: Arc<Context>,
    supervisor: SupervisorRef,
    link: Link,
    /// The longest time between sweeps.
    pause: Duration,
    lease_checks: LeaseChecks,
    outages: Outages,
    last_sample: Instant,
    /// The due rows of each pool, as last counted.
    due_rows: Vec<i64>,
    next_count: Instant,
    retention_due: Instant,
    /// The id after which the next step of retention starts.
    retention_after_id: i64,
}

impl Actor for Janitor {
    type Msg = Sweep;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Sweep>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Sweep)?;
        let now = Instant::now();
        Ok(State {
            supervisor,
            link: context.link("janitor"),
            pause: context.upkeep_interval(),
            lease_checks: LeaseChecks::new(now),
            outages: Outages::new(context.settings.lease),
            last_sample: now,
            due_rows: vec![0; context.pools.len()],
            next_count: now,
            retention_due: now,
            retention_after_id: 0,
            context,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Sweep>,
        _: Sweep,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let pause = Box::pin(state.sweep()).await;
        myself.send_after(pause, || Sweep);
        Ok(())
    }
}

impl State {
    /// Does all that is due, and returns the time until the next sweep. A step that fails does not
    /// keep the others from their turn.
    async fn sweep(&mut self) -> Duration {
        self.context.routes.forget_unused();
        if self.reach_database().await.is_err() {
            return self.link.retry_delay();
        }
        let until_next_check = match self.outages.grace_left(Instant::now()) {
            Some(grace) => grace,
            None => {
                let recovered = self.recover_leases().await;
                // While the queue is locked, no worker can renew or record either.
                if recovered.as_ref().is_err_and(store::Error::is_lock_timeout) {
                    self.outages.note_outage();
                }
                self.value_of(recovered).unwrap_or(self.pause)
            }
        };
        let mut next_sweep = Instant::now() + until_next_check.min(self.pause);
        // A sweep may come a little early, which should not cost a sample.
        if self.last_sample.elapsed() >= self.pause.mul_f64(0.8) {
            let extended = self.extend_history().await;
            self.value_of(extended);
            let recorded = self.record_activity().await;
            self.value_of(recorded);
        }
        let advanced = self.advance_replay().await;
        if let Some(Some(next_step)) = self.value_of(advanced) {
            next_sweep = next_sweep.min(next_step);
        }
        if Instant::now() >= self.retention_due {
            let expired = self.expire_history().await;
            self.value_of(expired);
        }
        let next_sweep = next_sweep.min(self.retention_due);
        next_sweep.saturating_duration_since(Instant::now())
    }

    /// The value of a step that worked. An outage may begin in the middle of a sweep, and end with it.
    fn value_of<T>(&mut self, step: store::Result<T>) -> Option<T> {
        if let Err(store::Error::Connect { .. } | store::Error::Deadline(_)) = step {
            self.outages.note_outage();
        }
        step.ok()
    }

    async fn reach_database(&mut self) -> store::Result<()> {
        let started = Instant::now();
        let ping = async |db: &mut Connection| upkeep::ping(db).await;
        let outcome = self.link.run(ping).await;
        let took = started.elapsed();
        self.outages.tried(outcome.is_ok(), took, Instant::now());
        outcome
    }

    /// Takes back the expired leases of any worker, and returns the time until there may be more.
    async fn recover_leases(&mut self) -> store::Result<Duration> {
        let pause = self.pause;
        let checks = &mut self.lease_checks;
        let work = async |db: &mut Connection| {
            let check = checks.begin(Instant::now());
            let result = upkeep::recover_leases(db, RECOVERY_BATCH, check.look_back, pause).await;
            let found = match &result {
                Ok(recovery) if may_have_more(recovery) => Found::Some,
                Ok(_) => Found::All,
                Err(_) => Found::Failure,
            };
            checks.end(&check, found, Instant::now());
            result
        };
        let recovery = self.link.run(work).await?;
        let count = recovery.pools.len();
        if count > 0 {
            tracing::warn!("took back {count} dispatch(es) whose lease had expired");
            for pool in &recovery.pools {
                PoolMeter::new(pool).expired(1);
            }
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        if may_have_more(&recovery) {
            return Ok(Duration::ZERO);
        }
        Ok(recovery.next_in_seconds.map_or(self.pause, seconds))
    }

    async fn extend_history(&mut self) -> store::Result<()> {
        let extend = async |db: &mut Connection| upkeep::extend_history(db).await;
        self.link.run(extend).await
    }

    async fn count_due_rows(&mut self) -> store::Result<()> {
        let started = Instant::now();
        let pools = self.context.pool_names();
        let count = async |db: &mut Connection| activity::count_due(db, &pools).await;
        let counted = self.link.run(count).await;
        self.next_count = Instant::now() + started.elapsed() * COUNT_REST_FACTOR;
        self.due_rows = counted?;
        Ok(())
    }

    async fn record_activity(&mut self) -> store::Result<()> {
        if Instant::now() >= self.next_count {
            self.count_due_rows().await?;
        }
        let now = Instant::now();
        let seconds = (now - self.last_sample).as_secs_f64();
        self.last_sample = now;
        let mut samples = Vec::new();
        for (pool, &due) in self.context.pools.iter().zip(&self.due_rows) {
            samples.push(pool.tally.take(pool.name.as_ref(), due));
        }
        let worker = &self.context.name;
        let record =
            async |db: &mut Connection| activity::record(db, worker, seconds, &samples).await;
        self.link.run(record).await
    }

    /// Takes one step of a replay, if there is one to advance. Returns the time for the next step,
    /// which follows a rest as long as this step took.
    async fn advance_replay(&mut self) -> store::Result<Option<Instant>> {
        let started = Instant::now();
        let advance = async |db: &mut Connection| replays::advance_any(db).await;
        let has_advanced = self.link.run(advance).await?;
        if !has_advanced {
            return Ok(None);
        }
        Ok(Some(Instant::now() + started.elapsed()))
    }

    /// Takes one step of retention. While there is more to do, each step is followed by a rest
    /// three times its length.
    async fn expire_history(&mut self) -> store::Result<()> {
        let started = Instant::now();
        // This stands if a statement below fails, so that not every sweep repeats the failure.
        self.retention_due = started + RETENTION_INTERVAL;

        let after_id = self.retention_after_id;
        let expire_rows = async |db: &mut Connection| upkeep::expire_history(db, after_id).await;
        let expiry = self.link.run(expire_rows).await?;
        self.retention_after_id = expiry.continue_after_id.unwrap_or(0);
        let expire_keys = async |db: &mut Connection| upkeep::expire_idempotency_keys(db).await;
        let has_more_keys = self.link.run(expire_keys).await?;

        let rest = if expiry.continue_after_id.is_some() || has_more_keys {
            started.elapsed() * 3
        } else {
            seconds(expiry.retention_seconds / 2.0).min(RETENTION_INTERVAL)
        };
        self.retention_due = Instant::now() + rest;
        Ok(())
    }
}

fn may_have_more(recovery: &Recovery) -> bool {
    recovery.pools.len() == RECOVERY_BATCH as usize
}
