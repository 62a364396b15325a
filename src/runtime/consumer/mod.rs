//! The actor that runs one consumer, for as long as this worker has the consumer's lease.
//!
//! It owns that lease and one connection. The cursor, the back-off and the last error are in the
//! database, so its death costs at most a repeat of one batch.

mod lease;

use std::sync::Arc;
use std::time::{Duration, Instant};

use lease::ConsumerLease;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout, timeout_at};

use super::{Context, panics, seconds};
use crate::ledger::consumer::Consumer;
use crate::ledger::consumer::batch::{Batch, Processed};
use crate::policy::polling::{self, Polling};
use crate::policy::restart;
use crate::store::consumers::{self, Cursor, Failure, Holder};
use crate::store::{self, Connection, events};

/// How soon a consumer with an interval tries again, if an open transaction let it read nothing.
const STUCK_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct ConsumerActor;

/// Read until the worker drains.
pub(super) struct Run;

pub(super) struct State {
    context: Arc<Context>,
    /// An index into the context's consumers.
    index: usize,
    lease: ConsumerLease,
    polling: Polling,
    /// It shrinks after a failure, and doubles after each success, up to the consumer's setting.
    batch_size: usize,
}

/// What to wait for before the next step.
enum Pause {
    None,
    UntilHintOrPoll,
    For(Duration),
}

/// What a consumer finds when it looks for its next batch.
enum Found {
    Batch(Batch),
    /// The consumer's interval or back-off lasts this much longer.
    NotDue(Duration),
    /// The next event has text that cannot be converted to UTF-8.
    Unreadable {
        cursor: Cursor,
        event_id: i64,
    },
    LeaseLost,
}

impl Actor for ConsumerActor {
    type Msg = Run;
    type State = State;
    type Arguments = (Arc<Context>, usize);

    async fn pre_start(
        &self,
        myself: ActorRef<Run>,
        (context, index): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Run)?;
        let consumer = &context.consumers[index];
        let holder = Holder {
            consumer: consumer.name.clone(),
            kind: consumer.kind(),
            is_from_latest: consumer.is_from_latest,
            interval: consumer.interval,
            worker: context.name.clone(),
            token: fastrand::i64(..),
            lease: context.settings.lease,
        };
        let link = context.link(&format!("consumer {}", consumer.name));
        Ok(State {
            lease: ConsumerLease::new(holder, link),
            polling: Polling::new(context.settings.poll_interval, Instant::now()),
            batch_size: consumer.batch_size as usize,
            index,
            context,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Run>,
        _: Run,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let context = Arc::clone(&state.context);
        let mut hints = context.event_hints.subscribe();
        while !context.draining.is_cancelled() {
            let pause = match state.step().await {
                Ok(pause) => pause,
                Err(_) => Pause::For(state.lease.link.retry_delay()),
            };
            let latest = state.latest_next_step();
            let wait = timeout_at(latest.into(), state.wait(pause, &mut hints));
            context.draining.run_until_cancelled(wait).await;
        }
        state.lease.release().await;
        myself.stop(None);
        Ok(())
    }
}

impl State {
    /// Makes sure of the lease, reads one batch, and passes it to the handler.
    async fn step(&mut self) -> store::Result<Pause> {
        let context = Arc::clone(&self.context);
        let consumer = &context.consumers[self.index];
        if !self.lease.hold().await? {
            return Ok(Pause::For(context.settings.lease / 6));
        }
        // The handler needs a copy of its own, as the lease is renewed while it works.
        let holder = self.lease.holder.clone();
        let limit = self.batch_size as i32;
        let read = async |db: &mut Connection| read_batch(db, consumer, &holder, limit).await;
        let batch = match self.lease.link.run(read).await? {
            Found::Batch(batch) => batch,
            Found::NotDue(wait) => return Ok(Pause::For(wait)),
            Found::Unreadable { cursor, event_id } => {
                let failure = Failure {
                    event_id: Some(event_id),
                    error: "the event has text that cannot be converted to UTF-8".to_owned(),
                };
                self.store_failure(&cursor, &failure, cursor.failures.unsigned_abs())
                    .await?;
                return Ok(Pause::None);
            }
            Found::LeaseLost => return Ok(self.lease_lost()),
        };

        // This future is large, and an unoptimised build copies it into every frame that wraps it.
        // Without the box, those frames overflow a thread's stack.
        let process = Box::pin(consumer.process(&batch, &holder, &context.draining));
        let outcome = tokio::select! {
            biased;
            outcome = guard(process, consumer.timeout) => outcome,
            () = self.lease.renew_until_lost() => return Ok(self.lease_lost()),
        };
        match outcome {
            Ok(Processed::Checkpointed) => {}
            Ok(Processed::NeedsCheckpoint) => self.checkpoint(&batch, batch.done()).await?,
            Err(error) => {
                self.fail(&batch, &error).await?;
                return Ok(Pause::None);
            }
        }
        self.batch_size = (self.batch_size * 2).min(consumer.batch_size as usize);
        Ok(self.pause_after(&batch))
    }

    fn lease_lost(&mut self) -> Pause {
        self.lease.mark_lost();
        Pause::None
    }

    /// Moves the cursor past the first `count` events of the batch.
    async fn checkpoint(&mut self, batch: &Batch, count: usize) -> store::Result<()> {
        let checkpoint = batch.checkpoint_after(count, &self.lease.holder);
        self.lease.checkpoint(&batch.cursor, checkpoint).await
    }

    /// Keeps what the handler finished before it failed, and stores the failure with its back-off.
    async fn fail(&mut self, batch: &Batch, error: &HandlerError) -> store::Result<()> {
        let consumer = &self.context.consumers[self.index];
        let plan = consumer.plan_after_failure(batch, &error.message).await;
        self.batch_size = plan.next_size.max(1);
        let mut earlier_failures = batch.cursor.failures.unsigned_abs();
        if plan.kept > 0 {
            self.checkpoint(batch, plan.kept).await?;
            // The consumer has moved on, so those failures were of another event.
            earlier_failures = 0;
        }
        let Some(mut failure) = plan.failure else {
            return Ok(());
        };
        failure.error += &error.suffix;
        self.store_failure(&batch.cursor, &failure, earlier_failures)
            .await
    }

    async fn store_failure(
        &mut self,
        cursor: &Cursor,
        failure: &Failure,
        earlier_failures: u32,
    ) -> store::Result<()> {
        let delay = restart::consumer_delay(earlier_failures + 1);

        let holder = &self.lease.holder;
        let place = match failure.event_id {
            Some(id) => format!(" on event {id}"),
            None => String::new(),
        };
        tracing::warn!(
            "the consumer {} failed{place}, and tries again in {delay:?}: {}",
            holder.consumer,
            failure.error
        );
        let epoch = cursor.epoch;
        let write =
            async |db: &mut Connection| consumers::fail(db, holder, epoch, failure, delay).await;
        self.lease.link.run(write).await
    }

    /// Decides what to wait for after a batch that succeeded.
    fn pause_after(&mut self, batch: &Batch) -> Pause {
        if !batch.is_caught_up() {
            return Pause::None;
        }
        if let Some(interval) = self.lease.holder.interval {
            if batch.is_stuck() {
                return Pause::For(interval.min(STUCK_PAUSE));
            }
            return Pause::For(interval);
        }
        let now = Instant::now();
        if batch.extent.through_id > batch.cursor.last_event_id {
            self.polling.expect_work(now);
        }
        self.polling
            .looked(now, polling::rest_after(Duration::ZERO));
        // The open transaction that holds the consumer back may end without a notification.
        if batch.extent.is_held_back {
            self.polling.keep_up(now);
        }
        Pause::UntilHintOrPoll
    }

    /// No pause may last beyond this time, because the next step is what renews the lease.
    fn latest_next_step(&self) -> Instant {
        let now = Instant::now();
        let renewal = self.lease.next_renewal();
        let renewal = renewal.unwrap_or(now + self.context.settings.lease);
        // A renewal that is overdue has just failed, and must not be repeated at once.
        renewal.max(now + restart::delay(1))
    }

    async fn wait(&mut self, pause: Pause, hints: &mut watch::Receiver<()>) {
        match pause {
            Pause::None => tokio::task::yield_now().await,
            Pause::For(span) => sleep(span).await,
            Pause::UntilHintOrPoll => {
                let next_poll = self.polling.next();
                let is_hinted = timeout_at(next_poll.into(), hints.changed()).await.is_ok();
                if is_hinted {
                    // A hint brings the next poll forward, but polls still keep their least gap.
                    self.polling.expect_work(Instant::now());
                    sleep_until(self.polling.next().into()).await;
                }
            }
        }
    }
}

/// Reads the cursor, and up to `limit` events after it.
async fn read_batch(
    db: &mut Connection,
    consumer: &Consumer,
    holder: &Holder,
    limit: i32,
) -> store::Result<Found> {
    let Some(cursor) = consumers::cursor(db, holder).await? else {
        return Ok(Found::LeaseLost);
    };
    if let Some(wait) = cursor.wait_seconds
        && wait > 0.0
    {
        return Ok(Found::NotDue(seconds(wait)));
    }
    let after_id = cursor.last_event_id;
    let mut extent = events::plan_batch(db, after_id, limit, &consumer.selection).await?;
    // A projection that must first be cleared gets no events in this batch.
    let mut through_id = if cursor.must_clear {
        0
    } else {
        extent.through_id
    };
    let selection = &consumer.selection;
    let unreadable = events::first_unreadable(db, after_id, through_id, selection).await?;
    if let Some(event_id) = unreadable {
        through_id = event_id - 1;
        extent.through_id = through_id;
        extent.is_last = false;
    }
    let events = events::read_batch(db, after_id, through_id, selection).await?;
    if let Some(event_id) = unreadable.filter(|_| events.is_empty()) {
        return Ok(Found::Unreadable { cursor, event_id });
    }
    Ok(Found::Batch(Batch::new(cursor, extent, events)))
}

/// Why a batch failed.
struct HandlerError {
    /// It may quote a payload, so values are removed from it before it is logged or stored.
    message: String,
    /// Text to follow the message. It quotes no payload, and is kept as it is.
    suffix: String,
}

/// Runs a handler, and turns a panic or a timeout into an error.
async fn guard(
    process: impl Future<Output = Result<Processed, String>>,
    limit: Duration,
) -> Result<Processed, HandlerError> {
    let Ok(finished) = timeout(limit, panics::catch(process)).await else {
        return Err(HandlerError {
            message: "the handler took too long".to_owned(),
            suffix: format!(" (over {limit:?})"),
        });
    };
    let returned = finished.map_err(|panic| HandlerError {
        message: format!("the handler panicked: {}", panic.message),
        suffix: panic.place,
    })?;
    returned.map_err(|message| HandlerError {
        message,
        suffix: String::new(),
    })
}
