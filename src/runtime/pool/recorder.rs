//! Writes a pool's outcomes in batches, on a connection of its own. A write that fails is repeated until it
//! works, while the leases are kept up: a lost write would mean a second send.

use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{Family, Step};
use crate::policy::names::Destination;
use crate::store::claims::Lease;
use crate::store::outcomes::{self, Outcome};
use crate::store::{self, Link};

/// Writes start at least this far apart, which fills batches under load. An idle recorder writes at once.
const WRITE_INTERVAL: Duration = Duration::from_millis(15);
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Recorder;

pub(super) enum Message {
    Record(Lease, Outcome, Destination),
    Write,
}

pub(in crate::runtime) struct Recorded {
    pub(super) count: usize,
    pub(super) has_requeued: bool,
    /// A destination for each `Gone` that was written.
    pub(super) disabled: Vec<Destination>,
}

pub(super) struct State {
    family: Family,
    link: Link,
    batch: Vec<(Lease, Outcome)>,
    disabled: Vec<Destination>,
    next_write: Instant,
    next_log: Instant,
    unlogged_failures: usize,
}

impl Actor for Recorder {
    type Msg = Message;
    type State = State;
    type Arguments = Family;

    async fn pre_start(&self, _: ActorRef<Message>, family: Family) -> Result<State, ActorProcessingErr> {
        let (link, now) = (family.link("recorder"), Instant::now());
        Ok(State {
            family,
            link,
            batch: Vec::new(),
            disabled: Vec::new(),
            next_write: now,
            next_log: now,
            unlogged_failures: 0,
        })
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        match message {
            Message::Record(lease, outcome, destination) => {
                if state.batch.is_empty() {
                    // Either way it goes to the back of the mailbox, behind the outcomes that are waiting.
                    match state.next_write.checked_duration_since(Instant::now()) {
                        Some(wait) => drop(myself.send_after(wait, || Message::Write)),
                        None => myself.cast(Message::Write)?,
                    }
                }
                state.note(lease, &outcome, destination);
                state.batch.push((lease, outcome));
                Ok(())
            }
            Message::Write => Box::pin(state.write_batch()).await,
        }
    }
}

impl State {
    /// Logs a failure, unless one was logged lately: an outage must not flood the log.
    fn note(&mut self, lease: Lease, outcome: &Outcome, destination: Destination) {
        let (fate, error) = match outcome {
            Outcome::Sent { .. } | Outcome::Released => return,
            Outcome::Retry { error, .. } => ("will be retried", error),
            Outcome::Dead { error } => ("is dead", error),
            Outcome::Gone { error } => {
                if !self.disabled.contains(&destination) {
                    tracing::warn!("{destination} is disabled ({error}); its backlog waits for `outboxd resume`");
                }
                return self.disabled.push(destination);
            }
        };
        let now = Instant::now();
        if now < self.next_log {
            self.unlogged_failures += 1;
            return tracing::debug!("dispatch {} to {destination} {fate}: {error}", lease.id);
        }
        self.next_log = now + LOG_INTERVAL;
        let others = match std::mem::take(&mut self.unlogged_failures) {
            0 => String::new(),
            count => format!(" ({count} more failed in {} since the last such line)", self.family.name),
        };
        tracing::warn!("dispatch {} to {destination} {fate}: {error}{others}", lease.id);
    }

    async fn write_batch(&mut self) -> Step {
        self.next_write = Instant::now() + WRITE_INTERVAL;
        let mut batch = std::mem::take(&mut self.batch);
        if self.write(&batch).await.is_err() {
            for entry in batch.chunks_mut(1) {
                self.write_alone(entry).await;
            }
        }
        self.family.held.remove(batch.iter().map(|(lease, _)| *lease));
        let has_requeued =
            batch.iter().any(|(_, outcome)| matches!(outcome, Outcome::Retry { .. } | Outcome::Released));
        let recorded = Recorded { count: batch.len(), has_requeued, disabled: std::mem::take(&mut self.disabled) };
        Ok(self.family.pool.cast(super::Message::Recorded(recorded))?)
    }

    /// An outcome whose text the database cannot store must not hold up the others, nor be lost itself.
    async fn write_alone(&mut self, entry: &mut [(Lease, Outcome)]) {
        let Err(refusal) = self.write(entry).await else { return };
        let (lease, outcome) = &mut entry[0];
        tracing::warn!(
            "the outcome of dispatch {} is stored without its detail (SQLSTATE {})",
            lease.id,
            refusal.sqlstate()
        );
        match outcome {
            Outcome::Sent { result } => *result = None,
            Outcome::Retry { error, .. } | Outcome::Dead { error } | Outcome::Gone { error } => {
                error.retain(|c| c.is_ascii())
            }
            Outcome::Released => {}
        }
        // If even this is refused, the lease expires.
        let _ = self.write(entry).await;
    }

    /// Fails only if the values themselves are refused.
    async fn write(&mut self, batch: &[(Lease, Outcome)]) -> store::Result<()> {
        let mut is_repeat = false;
        loop {
            match self.link.run(async |db| outcomes::record(db, batch).await).await {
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
