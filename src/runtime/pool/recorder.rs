//! The recorder writes a pool's outcomes in batches.
//!
//! It owns one connection and the outcomes that are not yet written. A lost write would mean a
//! second send, so a write that fails is repeated until it works, and the renewer keeps the leases
//! up meanwhile. That holds even for an outcome that the database refuses, though such a one does
//! not hold up the others. If the recorder dies, its pool dies too, and those rows are sent again.

use std::time::{Duration, Instant};

use opentelemetry::trace::TraceId;
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::failure_log::{FailedAttempt, FailureLog};
use super::messages::{self, Recorded, Step};
use crate::policy::names::Destination;
use crate::runtime::alarm::Alarm;
use crate::store::outcomes::{self, Outcome, Settled};
use crate::store::{self, Connection, Link, limits};

/// Writes start at least this far apart, which fills the batches under load. A recorder that has
/// been idle for longer writes at once.
const WRITE_INTERVAL: Duration = Duration::from_millis(15);
/// The interval for a small batch of successes while more outcomes are on their way.
const SMALL_WRITE_INTERVAL: Duration = Duration::from_millis(50);
/// A batch of this size is worth its commit.
const SMALL_BATCH: usize = 128;
/// The interval when the next row of an ordering key, or a run's next step, waits for the write.
const AWAITED_WRITE_INTERVAL: Duration = Duration::from_millis(2);
/// The wait before the outcomes that were refused are tried again.
const REFUSED_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Recorder;

pub(super) enum Message {
    Record(Entry),
    /// The destination asked for a break of this length.
    Throttle(Destination, Duration),
    /// The alarm has rung.
    Write,
    /// Try the outcomes that were refused again.
    WriteRefused,
}

/// One outcome to write.
pub(super) struct Entry {
    pub(super) settled: Settled,
    pub(super) destination: Destination,
    pub(super) trace_id: Option<TraceId>,
    pub(super) is_ordered: bool,
    pub(super) is_step: bool,
    pub(super) is_suspect: bool,
    /// The pool has no other attempt in flight whose outcome could join this one's batch.
    pub(super) is_last_in_flight: bool,
}

pub(super) struct State {
    pool: PoolContext,
    link: Link,
    log: FailureLog,
    /// It rings when the batch is to be written.
    alarm: Alarm,
    last_write: Instant,
    batch: Vec<Settled>,
    /// While there are any, a `WriteRefused` is on its way.
    refused: Vec<Settled>,
    /// The breaks that are written along with the batch.
    breaks: Vec<(Destination, Duration)>,
    /// These four describe the batch, as the fields of [`Recorded`] do.
    has_ordered: bool,
    has_steps: bool,
    has_suspect: bool,
    disabled: Vec<Destination>,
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
        let now = Instant::now();
        Ok(State {
            link: pool.link("recorder"),
            log: FailureLog::new(pool.name.clone(), now),
            pool,
            alarm: Alarm::default(),
            // So that the first outcome is written at once.
            last_write: now.checked_sub(SMALL_WRITE_INTERVAL).unwrap_or(now),
            batch: Vec::new(),
            refused: Vec::new(),
            breaks: Vec::new(),
            has_ordered: false,
            has_steps: false,
            has_suspect: false,
            disabled: Vec::new(),
        })
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        match message {
            Message::Record(entry) => {
                let write_at = state.last_write + state.write_interval(&entry);
                state.add(entry);
                state.alarm.set(write_at, &myself, Message::Write);
            }
            // The outcome of the same attempt follows, and sets the alarm.
            Message::Throttle(destination, length) => state.breaks.push((destination, length)),
            Message::Write => {
                state.alarm.clear();
                if !state.batch.is_empty() {
                    // Boxed, or this large future would be copied with every message.
                    Box::pin(state.write_batch(&myself)).await?;
                }
            }
            Message::WriteRefused => Box::pin(state.write_refused(&myself)).await?,
        }
        Ok(())
    }
}

impl State {
    /// How long after the last write this entry must be written.
    fn write_interval(&self, entry: &Entry) -> Duration {
        let is_awaited = entry.is_ordered || entry.is_step;
        let is_success = matches!(entry.settled.outcome, Outcome::Sent { .. });
        if is_awaited && entry.is_last_in_flight {
            Duration::ZERO
        } else if is_awaited {
            AWAITED_WRITE_INTERVAL
        } else if is_success && !entry.is_last_in_flight && self.batch.len() < SMALL_BATCH {
            SMALL_WRITE_INTERVAL
        } else {
            WRITE_INTERVAL
        }
    }

    /// Adds an outcome to the batch, and logs it if it is a failure.
    fn add(&mut self, entry: Entry) {
        let attempt = |error| FailedAttempt {
            dispatch_id: entry.settled.lease.id,
            destination: &entry.destination,
            trace_id: entry.trace_id,
            error,
        };
        match &entry.settled.outcome {
            Outcome::Retry { error, .. } => self.log.failed(&attempt(error), "will be retried"),
            Outcome::Dead { error } => self.log.failed(&attempt(error), "is dead"),
            Outcome::Postponed { error, .. } => self.log.unavailable(&attempt(error)),
            Outcome::Gone { error } => {
                if !self.disabled.contains(&entry.destination) {
                    self.log.disabled(&attempt(error));
                }
                self.disabled.push(entry.destination.clone());
            }
            Outcome::Sent { .. }
            | Outcome::Recorded
            | Outcome::Probed { .. }
            | Outcome::Released
            | Outcome::Abandoned => {}
        }
        self.has_ordered |= entry.is_ordered;
        self.has_steps |= entry.is_step;
        self.has_suspect |= entry.is_suspect;
        self.batch.push(entry.settled);
    }

    async fn write_batch(&mut self, myself: &ActorRef<Message>) -> Step {
        self.last_write = Instant::now();
        self.write_breaks().await;
        let mut batch = std::mem::take(&mut self.batch);
        let is_refused = self.write(&batch).await.is_err();
        if is_refused {
            for mut settled in std::mem::take(&mut batch) {
                if self.write_alone(&mut settled).await.is_ok() {
                    batch.push(settled);
                } else {
                    self.set_aside(settled, myself);
                }
            }
        }
        let recorded = Recorded {
            count: batch.len(),
            has_requeued: batch.iter().any(|settled| is_requeued(&settled.outcome)),
            has_ordered: std::mem::take(&mut self.has_ordered),
            has_steps: std::mem::take(&mut self.has_steps),
            has_suspect: std::mem::take(&mut self.has_suspect),
            disabled: std::mem::take(&mut self.disabled),
        };
        self.finish(&batch, recorded)
    }

    fn set_aside(&mut self, settled: Settled, myself: &ActorRef<Message>) {
        if self.refused.is_empty() {
            myself.send_after(REFUSED_INTERVAL, || Message::WriteRefused);
        }
        self.refused.push(settled);
    }

    /// Writes the outcomes that were set aside, up to the first that is refused again. That one goes
    /// to the back. The failure shows as the recorder's, until no outcome is left.
    async fn write_refused(&mut self, myself: &ActorRef<Message>) -> Step {
        let mut written = 0;
        for settled in &self.refused {
            let alone = std::slice::from_ref(settled);
            let record = async |db: &mut Connection| outcomes::record(db, alone).await;
            if self.link.run(record).await.is_err() {
                break;
            }
            written += 1;
        }
        let batch: Vec<Settled> = self.refused.drain(..written).collect();
        if !self.refused.is_empty() {
            self.refused.rotate_left(1);
            myself.send_after(REFUSED_INTERVAL, || Message::WriteRefused);
        }
        // What kinds of row these were is no longer known, and a needless hint does no harm.
        let recorded = Recorded {
            count: batch.len(),
            has_requeued: true,
            has_ordered: true,
            has_steps: true,
            has_suspect: true,
            disabled: Vec::new(),
        };
        self.finish(&batch, recorded)
    }

    /// Lets go of the leases of a batch that is written, and tells the pool.
    fn finish(&self, batch: &[Settled], recorded: Recorded) -> Step {
        let leases = batch.iter().map(|settled| settled.lease);
        self.pool.leases.remove(leases);
        for alike in batch.chunk_by(|one, next| one.outcome.name() == next.outcome.name()) {
            let name = alike[0].outcome.name();
            self.pool.meter.settled(name, alike.len() as u64);
        }
        self.pool
            .actor
            .cast(messages::Message::Recorded(recorded))?;
        Ok(())
    }

    /// This is tried only once. If it fails, the destination's next answer asks for a break again.
    async fn write_breaks(&mut self) {
        let breaks = std::mem::take(&mut self.breaks);
        if !breaks.is_empty() {
            let throttle = async |db: &mut Connection| limits::throttle(db, &breaks).await;
            let _ = self.link.run(throttle).await;
        }
    }

    /// Writes one outcome of a batch that the database refused. An outcome whose text cannot be
    /// stored must neither hold up the others nor be lost, so it is written without that text.
    async fn write_alone(&mut self, settled: &mut Settled) -> store::Result<()> {
        let Err(refusal) = self.write(std::slice::from_ref(settled)).await else {
            return Ok(());
        };
        tracing::warn!(
            "the outcome of dispatch {} is stored without its detail (SQLSTATE {})",
            settled.lease.id,
            refusal.sqlstate()
        );
        remove_detail(settled);
        self.write(std::slice::from_ref(settled)).await
    }

    /// Keeps trying until the batch is written. It fails only if the values themselves are refused.
    async fn write(&mut self, batch: &[Settled]) -> store::Result<()> {
        let mut is_repeat = false;
        let written = loop {
            let record = async |db: &mut Connection| outcomes::record(db, batch).await;
            match self.link.run(record).await {
                Ok(written) => break written,
                Err(error) if error.is_about_data() => return Err(error),
                Err(_) => tokio::time::sleep(self.link.retry_delay()).await,
            }
            is_repeat = true;
        };
        // A try that seemed to fail may have committed. A repeat then finds those leases ended,
        // though none was lost, so only a first try warns.
        if written < batch.len() && !is_repeat {
            let late = batch.len() - written;
            tracing::warn!(
                "{late} outcome(s) came after their lease was lost, and changed nothing"
            );
        }
        Ok(())
    }
}

/// Whether the outcome puts its row back where a claim can take it.
fn is_requeued(outcome: &Outcome) -> bool {
    match outcome {
        Outcome::Retry { .. }
        | Outcome::Postponed { .. }
        | Outcome::Probed { .. }
        | Outcome::Released
        | Outcome::Abandoned => true,
        Outcome::Sent { .. } | Outcome::Recorded | Outcome::Dead { .. } | Outcome::Gone { .. } => {
            false
        }
    }
}

/// Removes the parts of an outcome that the database may be unable to store.
fn remove_detail(settled: &mut Settled) {
    if let Some(extras) = &mut settled.extras {
        extras.events = None;
    }
    match &mut settled.outcome {
        Outcome::Sent { result } => *result = None,
        Outcome::Retry { error, .. }
        | Outcome::Postponed { error, .. }
        | Outcome::Dead { error }
        | Outcome::Probed { error }
        | Outcome::Gone { error } => error.retain(|c| c.is_ascii()),
        Outcome::Recorded | Outcome::Released | Outcome::Abandoned => {}
    }
}
