//! Takes back expired leases, makes history partitions, expires history and idempotency keys, takes the steps of replays
//! that no command stays for, and shows this worker as alive and what it has done. It holds no work, so its death loses nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{Context, messages, seconds};
use crate::store::upkeep::{self, Presence};
use crate::store::{self, Link, activity, replays};
use crate::telemetry::metrics::PoolMeter;

const RECOVERY_BATCH: i32 = 1000;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const HISTORY_INTERVAL: Duration = Duration::from_secs(600);
const RETENTION_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Janitor;

pub(super) enum Message {
    Sweep,
    SignOff,
}

pub(super) struct State {
    context: Arc<Context>,
    sampled: Instant,
    supervisor: ActorRef<messages::Message>,
    link: Link,
    presence: Presence,
    /// Shorter than a lease, so that every lease is seen before it runs out.
    pause: Duration,
    history_due: Instant,
    retention_due: Instant,
    /// Where the pass of retention that is under way goes on.
    expired_to: i64,
}

impl Actor for Janitor {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, ActorRef<messages::Message>);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Sweep)?;
        let presence = Presence {
            name: context.name.clone(),
            pools: context
                .pools
                .iter()
                .map(|pool| pool.name.to_string())
                .collect(),
            destinations: context.routes.destinations(),
        };
        let link = Link::new(&context.url, "janitor".to_owned());
        let pause = (context.settings.lease / 2).min(LONGEST_PAUSE);
        Ok(State {
            supervisor,
            link,
            presence,
            pause,
            history_due: Instant::now(),
            retention_due: Instant::now(),
            expired_to: 0,
            sampled: Instant::now(),
            context,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Sweep => {
                let pause = state
                    .sweep()
                    .await
                    .unwrap_or_else(|_| state.link.retry_delay());
                myself.send_after(pause, || Message::Sweep);
            }
            Message::SignOff => {
                // If this fails, the row lapses by itself.
                let name = &state.presence.name;
                let _ = state
                    .link
                    .run(async |db| upkeep::remove_worker(db, name).await)
                    .await;
                myself.stop(None);
            }
        }
        Ok(())
    }
}

impl State {
    /// Returns the time until the next sweep.
    async fn sweep(&mut self) -> store::Result<Duration> {
        let (presence, valid_for) = (&self.presence, self.pause * 3);
        let recovery = self
            .link
            .run(async |db| {
                upkeep::announce_worker(db, presence, valid_for).await?;
                upkeep::recover_leases(db, RECOVERY_BATCH).await
            })
            .await?;
        if !recovery.pools.is_empty() {
            tracing::warn!(
                "took back {} dispatch(es) whose lease had expired",
                recovery.pools.len()
            );
            recovery
                .pools
                .iter()
                .for_each(|pool| PoolMeter::new(pool).expired(1));
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        if Instant::now() >= self.history_due {
            self.link
                .run(async |db| upkeep::extend_history(db).await)
                .await?;
            self.history_due = Instant::now() + HISTORY_INTERVAL;
        }
        if self.sampled.elapsed() >= self.pause.mul_f64(0.8) {
            let seconds = std::mem::replace(&mut self.sampled, Instant::now())
                .elapsed()
                .as_secs_f64();
            let samples: Vec<_> = self
                .context
                .pools
                .iter()
                .map(|pool| pool.tally.take(pool.name.as_ref()))
                .collect();
            self.link
                .run(async |db| activity::record(db, &self.context.name, seconds, &samples).await)
                .await?;
        }
        let mut next_sweep = Instant::now()
            + recovery
                .next_in_seconds
                .map_or(self.pause, seconds)
                .min(self.pause);
        let started = Instant::now();
        if self
            .link
            .run(async |db| replays::advance_any(db).await)
            .await?
        {
            next_sweep = next_sweep.min(Instant::now() + started.elapsed());
        }
        if Instant::now() >= self.retention_due {
            self.expire_history().await?;
        }
        Ok(match recovery.pools.len() == RECOVERY_BATCH as usize {
            true => Duration::ZERO,
            false => next_sweep
                .min(self.retention_due)
                .saturating_duration_since(Instant::now()),
        })
    }

    /// One step. While there is more, steps follow each other with rests three times their length.
    async fn expire_history(&mut self) -> store::Result<()> {
        let (started, after_id) = (Instant::now(), self.expired_to);
        self.retention_due = started + RETENTION_INTERVAL;
        let expiry = self
            .link
            .run(async |db| upkeep::expire_history(db, after_id).await)
            .await?;
        self.expired_to = expiry.continue_after_id.unwrap_or(0);
        let has_more_keys = self
            .link
            .run(async |db| upkeep::expire_idempotency_keys(db).await)
            .await?;
        self.retention_due = Instant::now()
            + match expiry.continue_after_id.is_some() || has_more_keys {
                true => started.elapsed() * 3,
                false => seconds(expiry.retention_seconds / 2.0).min(RETENTION_INTERVAL),
            };
        Ok(())
    }
}
