//! Passing one batch of events to a consumer's handler.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use outboxd_contract::{Event, conceal, one_line, with_causes};
use outboxd_cpu::Owner;
use sqlx::PgPool;
use tokio_util::sync::CancellationToken;

use super::{Consumer, ConsumerResult, Style};
use crate::ledger::publish::caused_by;
use crate::ledger::transaction::{DEADLINE, Lender};
use crate::store::consumers::{self, Checkpoint, Cursor, Failure, Holder};
use crate::store::events::Extent;
use crate::store::within;

/// A slow handler's batch is cut short after this long, so that its progress is kept and shown.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_ERROR_CHARS: usize = 1000;

/// The events that follow a cursor, and how far the handler has got with them.
pub(crate) struct Batch {
    pub(crate) cursor: Cursor,
    pub(crate) extent: Extent,
    events: Vec<Event>,
    /// How many events the handler has finished. The count is kept here, outside the handler's
    /// future, so that it survives a panic or a timeout.
    done: AtomicUsize,
}

/// Where a batch that succeeded has left the cursor.
pub(crate) enum Processed {
    /// The cursor has moved, in the projection's own transaction.
    Checkpointed,
    /// The caller must still move the cursor.
    NeedsCheckpoint,
}

/// How a consumer goes on after its handler has failed.
pub(crate) struct FailurePlan {
    /// How many events at the start of the batch need not be repeated.
    pub(crate) kept: usize,
    /// The size of the next batch.
    pub(crate) next_size: usize,
    /// The failure to store. It is `None` if a smaller batch will get further first.
    pub(crate) failure: Option<Failure>,
}

impl Batch {
    pub(crate) fn new(cursor: Cursor, extent: Extent, events: Vec<Event>) -> Self {
        Self {
            cursor,
            extent,
            events,
            done: AtomicUsize::new(0),
        }
    }

    pub(crate) fn done(&self) -> usize {
        self.done.load(Ordering::Relaxed)
    }

    fn mark_done(&self, count: usize) {
        self.done.store(count, Ordering::Relaxed);
    }

    /// Whether the handler has had every event that can be read yet.
    pub(crate) fn is_caught_up(&self) -> bool {
        self.extent.is_last && self.done() == self.events.len() && !self.cursor.must_clear
    }

    /// Whether a publisher's open transaction kept this batch from reading anything. The consumer
    /// has then not done its work, so it does not rest for its interval.
    pub(crate) fn is_stuck(&self) -> bool {
        self.extent.is_held_back && self.extent.through_id == self.cursor.last_event_id
    }

    /// Where the cursor belongs once the first `count` events are done.
    pub(crate) fn checkpoint_after(&self, count: usize, holder: &Holder) -> Checkpoint {
        let mut checkpoint = Checkpoint {
            through_id: self.cursor.last_event_id,
            rest: None,
        };
        if self.cursor.must_clear {
            return checkpoint;
        }
        if count >= self.events.len() {
            // The extent also covers the events that the consumer does not select.
            checkpoint.through_id = self.extent.through_id;
            if self.extent.is_last && !self.is_stuck() {
                checkpoint.rest = holder.interval;
            }
        } else if count > 0 {
            checkpoint.through_id = self.events[count - 1].event_id;
        }
        checkpoint
    }
}

impl Consumer {
    /// Passes the batch to the handler. A handler that takes one event at a time gets only the
    /// first part of the batch if time runs short or the worker is stopping.
    pub(crate) async fn process(
        &self,
        batch: &Batch,
        holder: &Holder,
        stopping: &CancellationToken,
    ) -> Result<Processed, String> {
        let cut_at = Instant::now() + CHECKPOINT_INTERVAL.min(holder.lease / 3);
        let must_cut = || Instant::now() >= cut_at || stopping.is_cancelled();
        match &self.style {
            Style::Projection { pool, clear, .. } if batch.cursor.must_clear => {
                let lender = self.begin(pool, holder).await?;
                let cleared = clear(lender.lend()?).await;
                explain(cleared).map_err(|error| format!("clearing it failed: {error}"))?;
                commit(lender, batch, holder).await
            }
            _ if batch.events.is_empty() => Ok(Processed::NeedsCheckpoint),
            Style::Projection { pool, apply, .. } => {
                let lender = self.begin(pool, holder).await?;
                for (index, event) in batch.events.iter().enumerate() {
                    if index > 0 && must_cut() {
                        break;
                    }
                    let current = self.upcast_event(event)?;
                    let transaction = lender.lend()?;
                    handle_event(event, apply((current, transaction))).await?;
                    batch.mark_done(index + 1);
                }
                commit(lender, batch, holder).await
            }
            Style::Each(handler) => {
                for (index, event) in batch.events.iter().enumerate() {
                    if index > 0 && must_cut() {
                        break;
                    }
                    let current = self.upcast_event(event)?;
                    handle_event(event, handler(current)).await?;
                    batch.mark_done(index + 1);
                }
                Ok(Processed::NeedsCheckpoint)
            }
            Style::Batched(handler) => {
                let mut events = Vec::with_capacity(batch.events.len());
                for event in &batch.events {
                    events.push(self.upcast_event(event)?);
                }
                explain(handler(events).await)?;
                batch.mark_done(batch.events.len());
                Ok(Processed::NeedsCheckpoint)
            }
        }
    }

    /// Decides how to go on after the handler has failed with `error`, which may quote a payload.
    pub(crate) async fn plan_after_failure(&self, batch: &Batch, error: &str) -> FailurePlan {
        let done = batch.done();
        let count = batch.events.len();
        let current_event = &batch.events[done..count.min(done + 1)];
        let owner = Owner::new(("consumer", &self.name), None);
        match self.style {
            Style::Each(_) => FailurePlan {
                kept: done,
                next_size: 1,
                failure: Some(failure_on(owner, current_event, error).await),
            },
            Style::Projection { .. } if done == 0 => FailurePlan {
                kept: 0,
                next_size: 1,
                failure: Some(failure_on(owner, current_event, error).await),
            },
            // The whole batch was rolled back, so the events before the one that failed are
            // repeated as a batch of their own.
            Style::Projection { .. } if done < count => FailurePlan {
                kept: 0,
                next_size: done,
                failure: None,
            },
            // A batched handler or a projection's commit failed, so any event may be at fault.
            Style::Projection { .. } | Style::Batched(_) => FailurePlan {
                kept: 0,
                next_size: count / 2,
                failure: Some(failure_on(owner, &batch.events, error).await),
            },
        }
    }

    /// Begins a projection's transaction. The server ends it once it has been idle for a lease, so
    /// a worker that froze cannot keep the projection's rows locked against its successor.
    async fn begin(&self, pool: &PgPool, holder: &Holder) -> Result<Lender, String> {
        let lender = Lender::begin(pool, self.timeout, holder.lease).await;
        lender.map_err(|error| format!("its transaction could not begin: {error}"))
    }

    /// The event in the newest version that the upcasters reach.
    fn upcast_event(&self, event: &Event) -> Result<Event, String> {
        let mut event = event.clone();
        let Some(upcasters) = self.upcasters.get(&event.event_type) else {
            return Ok(event);
        };
        while let Some(upcaster) = upcasters.get(&event.event_version) {
            let version = event.event_version;
            event.payload = upcaster(&event.payload)
                .map_err(|error| format!("the upcaster from version {version} failed: {error}"))?;
            event.event_version = version.checked_add(1).ok_or("there is no later version")?;
        }
        Ok(event)
    }
}

/// Runs a handler's future, so that whatever it publishes has `event` as its cause.
async fn handle_event(
    event: &Event,
    handling: impl Future<Output = ConsumerResult>,
) -> Result<(), String> {
    explain(caused_by(event, event.traceparent.clone(), handling).await)
}

/// Turns a handler's error into text, with its causes.
fn explain(outcome: ConsumerResult) -> Result<(), String> {
    outcome.map_err(|error| with_causes(&*error))
}

/// Names the first of the events that may be at fault, and removes all their values from `error`.
async fn failure_on(owner: Owner, suspects: &[Event], error: &str) -> Failure {
    let payloads: Vec<String> = suspects.iter().map(|event| event.payload.clone()).collect();
    let error = error.to_owned();
    let concealing = move || conceal(&error, payloads.iter().map(String::as_str));
    let error = outboxd_cpu::run(owner, 0, concealing).await;
    Failure {
        event_id: suspects.first().map(|event| event.event_id),
        error: one_line(&error, MAX_ERROR_CHARS),
    }
}

/// Commits a projection's writes together with its cursor. If the lease was lost or the cursor was
/// reset meanwhile, everything is rolled back.
async fn commit(lender: Lender, batch: &Batch, holder: &Holder) -> Result<Processed, String> {
    const ROLLED_BACK: &str =
        "rolled back: the cursor was lost or reset, or the pool is of another database";
    let mut transaction = lender.take_back()?;
    let checkpoint = batch.checkpoint_after(batch.done(), holder);
    let commit = async {
        let has_moved =
            consumers::checkpoint(&mut transaction, holder, &batch.cursor, checkpoint).await?;
        if has_moved {
            transaction.commit().await?;
        }
        Ok(has_moved)
    };
    let has_moved = within(DEADLINE, commit)
        .await
        .map_err(|error| format!("its transaction failed: {error}"))?;
    if !has_moved {
        return Err(ROLLED_BACK.to_owned());
    }
    Ok(Processed::Checkpointed)
}
