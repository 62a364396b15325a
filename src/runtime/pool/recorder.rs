//! Writes a pool's outcomes in batches, on a connection of its own. A write that fails is repeated until it
//! works, while the leases are kept up: a lost write would mean a second send.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::messages::{self, Recorded, Step};
use crate::policy::names::Destination;
use crate::runtime::alarm::Alarm;
use crate::store::outcomes::{self, Outcome, Settled};
use crate::store::{self, Link, limits};

/// Writes start at least this far apart, which fills batches under load. An idle recorder writes at once.
const WRITE_INTERVAL: Duration = Duration::from_millis(15);
/// Successes wait this long while more are on their way, unless the batch is already worth its commit.
const SMALL_WRITE_INTERVAL: Duration = Duration::from_millis(50);
const SMALL_BATCH: usize = 128;
/// The next row of an ordering key and a run's next step wait for the write, so for those it is shorter.
const ORDERED_WRITE_INTERVAL: Duration = Duration::from_millis(2);
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const UNAVAILABLE_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Recorder;

pub(super) enum Message {
    Record(Entry),
    /// The destination asked for a break of this length.
    Throttle(Destination, Duration),
    Write,
}

pub(super) struct Entry {
    pub(super) settled: Settled,
    pub(super) destination: Destination,
    pub(super) trace_id: Option<opentelemetry::trace::TraceId>,
    pub(super) is_ordered: bool,
    pub(super) is_call: bool,
    /// Nothing else is in flight whose outcome could join it.
    pub(super) is_last: bool,
}

pub(super) struct State {
    pool: PoolContext,
    link: Link,
    batch: Vec<Settled>,
    disabled: Vec<Destination>,
    breaks: Vec<(Destination, Duration)>,
    has_ordered: bool,
    has_steps: bool,
    /// When the batch will be written.
    alarm: Alarm,
    last_write: Instant,
    next_log: Instant,
    unlogged_failures: usize,
    /// When each was last logged as such.
    unavailable: HashMap<Destination, Instant>,
}

impl Actor for Recorder {
    type Msg = Message;
    type State = State;
    type Arguments = PoolContext;

    async fn pre_start(
        &self,
        _: ActorRef<Message>,
        pool: PoolContext,
    ) -> Result<State, ActorProcessingErr> {
        let (link, now) = (pool.link("recorder"), Instant::now());
        Ok(State {
            pool,
            link,
            batch: Vec::new(),
            disabled: Vec::new(),
            breaks: Vec::new(),
            has_ordered: false,
            has_steps: false,
            alarm: Alarm::default(),
            last_write: now.checked_sub(SMALL_WRITE_INTERVAL).unwrap_or(now),
            next_log: now,
            unlogged_failures: 0,
            unavailable: HashMap::new(),
        })
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        match message {
            Message::Record(entry) => {
                let is_success = matches!(entry.settled.outcome, Outcome::Sent { .. });
                let interval = match (entry.is_ordered || entry.is_call, entry.is_last) {
                    (true, true) => Duration::ZERO,
                    (true, false) => ORDERED_WRITE_INTERVAL,
                    (false, false) if is_success && state.batch.len() < SMALL_BATCH => {
                        SMALL_WRITE_INTERVAL
                    }
                    (false, _) => WRITE_INTERVAL,
                };
                state.has_ordered |= entry.is_ordered;
                state.has_steps |= entry.is_call;
                state.note(&entry);
                state.batch.push(entry.settled);
                state
                    .alarm
                    .set(state.last_write + interval, &myself, Message::Write);
            }
            // Its outcome follows, and sets the alarm.
            Message::Throttle(destination, length) => state.breaks.push((destination, length)),
            Message::Write => {
                state.alarm.clear();
                if !state.batch.is_empty() {
                    Box::pin(state.write_batch()).await?;
                }
            }
        }
        Ok(())
    }
}

impl State {
    /// Logs a failure, unless one was logged lately: an outage must not flood the log.
    fn note(
        &mut self,
        Entry {
            settled: Settled { lease, outcome, .. },
            destination,
            trace_id,
            ..
        }: &Entry,
    ) {
        let (pool, trace_id) = (
            self.pool.name.as_ref(),
            trace_id.map(tracing::field::display),
        );
        let (fate, error) = match outcome {
            Outcome::Sent { .. }
            | Outcome::Recorded
            | Outcome::Probed { .. }
            | Outcome::Released
            | Outcome::Abandoned => return,
            // Someone must act, so other destinations' failures do not hide it.
            Outcome::Postponed { error, .. } => {
                if self
                    .unavailable
                    .get(destination)
                    .is_none_or(|logged| logged.elapsed() > UNAVAILABLE_LOG_INTERVAL)
                {
                    self.unavailable.insert(destination.clone(), Instant::now());
                    tracing::warn!(
                        pool,
                        trace_id,
                        "{destination} is unavailable, so its backlog waits and spends no attempt: {error}"
                    );
                }
                return;
            }
            Outcome::Retry { error, .. } => ("will be retried", error),
            Outcome::Dead { error } => ("is dead", error),
            Outcome::Gone { error } => {
                if !self.disabled.contains(destination) {
                    tracing::warn!(
                        pool,
                        trace_id,
                        "{destination} is disabled ({error}); its backlog waits for `outboxd resume`"
                    );
                }
                return self.disabled.push(destination.clone());
            }
        };
        let now = Instant::now();
        if now < self.next_log {
            self.unlogged_failures += 1;
            return tracing::debug!(
                pool,
                trace_id,
                "dispatch {} to {destination} {fate}: {error}",
                lease.id
            );
        }
        self.next_log = now + LOG_INTERVAL;
        let others = match std::mem::take(&mut self.unlogged_failures) {
            0 => String::new(),
            count => format!(
                " ({count} more failed in {} since the last such line)",
                self.pool.name
            ),
        };
        tracing::warn!(
            pool,
            trace_id,
            "dispatch {} to {destination} {fate}: {error}{others}",
            lease.id
        );
    }

    async fn write_batch(&mut self) -> Step {
        self.last_write = Instant::now();
        let breaks = std::mem::take(&mut self.breaks);
        // If this fails, the next such answer asks again.
        if !breaks.is_empty() {
            let _ = self
                .link
                .run(async |db| limits::throttle(db, &breaks).await)
                .await;
        }
        let mut batch = std::mem::take(&mut self.batch);
        if self.write(&batch).await.is_err() {
            for entry in batch.chunks_mut(1) {
                self.write_alone(entry).await;
            }
        }
        self.pool
            .held
            .remove(batch.iter().map(|settled| settled.lease));
        for run in batch.chunk_by(|one, next| one.outcome.name() == next.outcome.name()) {
            self.pool
                .meter
                .settled(run[0].outcome.name(), run.len() as u64);
        }
        let has_requeued = batch.iter().any(|settled| {
            matches!(
                settled.outcome,
                Outcome::Retry { .. }
                    | Outcome::Postponed { .. }
                    | Outcome::Probed { .. }
                    | Outcome::Released
                    | Outcome::Abandoned
            )
        });
        let recorded = Recorded {
            count: batch.len(),
            has_requeued,
            has_ordered: std::mem::take(&mut self.has_ordered),
            has_steps: std::mem::take(&mut self.has_steps),
            disabled: std::mem::take(&mut self.disabled),
        };
        Ok(self
            .pool
            .actor
            .cast(messages::Message::Recorded(recorded))?)
    }

    /// An outcome whose text the database cannot store must not hold up the others, nor be lost itself.
    async fn write_alone(&mut self, entry: &mut [Settled]) {
        let Err(refusal) = self.write(entry).await else {
            return;
        };
        let Settled {
            lease,
            outcome,
            extras,
        } = &mut entry[0];
        if let Some(extras) = extras {
            extras.events = None;
        }
        tracing::warn!(
            "the outcome of dispatch {} is stored without its detail (SQLSTATE {})",
            lease.id,
            refusal.sqlstate()
        );
        match outcome {
            Outcome::Sent { result } => *result = None,
            Outcome::Retry { error, .. }
            | Outcome::Postponed { error, .. }
            | Outcome::Dead { error }
            | Outcome::Probed { error }
            | Outcome::Gone { error } => error.retain(|c| c.is_ascii()),
            Outcome::Recorded | Outcome::Released | Outcome::Abandoned => {}
        }
        // If even this is refused, the lease expires.
        let _ = self.write(entry).await;
    }

    /// Fails only if the values themselves are refused.
    async fn write(&mut self, batch: &[Settled]) -> store::Result<()> {
        let mut is_repeat = false;
        loop {
            match self
                .link
                .run(async |db| outcomes::record(db, batch).await)
                .await
            {
                Ok(written) => {
                    // After a failure, the rows that are missing may be those that the first try wrote.
                    if written < batch.len() && !is_repeat {
                        tracing::warn!(
                            "{} outcome(s) came after their lease was lost, and changed nothing",
                            batch.len() - written
                        );
                    }
                    return Ok(());
                }
                Err(error) if error.is_about_data() => return Err(error),
                Err(_) => tokio::time::sleep(self.link.retry_delay()).await,
            }
            is_repeat = true;
        }
    }
}
