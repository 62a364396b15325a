//! Runs one consumer, while this worker has its lease. The cursor, the back-off and the error are in the database,
//! so its death costs at most a repeat of one batch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::{sleep, sleep_until, timeout, timeout_at};

use super::{Context, panics, seconds};
use crate::ledger::consumer::batch::{Batch, Setback};
use crate::policy::polling::Polling;
use crate::policy::restart;
use crate::store::consumers::{self, Holder};
use crate::store::{self, Connection, Link, events};

pub(super) struct Reader;

/// Read until the worker drains.
pub(super) struct Run;

pub(super) struct State {
    context: Arc<Context>,
    number: usize,
    lease: Lease,
    polling: Polling,
    /// It shrinks after a failure, and grows back.
    batch_size: usize,
}

struct Lease {
    holder: Holder,
    link: Link,
    /// When it was last renewed; `None` if this worker does not have it.
    renewed: Option<Instant>,
}

/// What comes before the next step.
enum Pause {
    None,
    /// Until a hint or a poll.
    Live,
    For(Duration),
}

impl Actor for Reader {
    type Msg = Run;
    type State = State;
    type Arguments = (Arc<Context>, usize);

    async fn pre_start(
        &self,
        myself: ActorRef<Run>,
        (context, number): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Run)?;
        let consumer = &context.consumers[number];
        let holder = Holder {
            consumer: consumer.name.clone(),
            kind: consumer.kind(),
            is_from_latest: consumer.is_from_latest,
            interval: consumer.interval,
            worker: context.name.clone(),
            token: fastrand::i64(..),
            lease: context.settings.lease,
        };
        let link = Link::new(&context.url, format!("consumer {}", consumer.name));
        Ok(State {
            lease: Lease {
                holder,
                link,
                renewed: None,
            },
            polling: Polling::new(context.settings.poll_interval, Instant::now()),
            batch_size: consumer.batch_size as usize,
            number,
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
        let mut hints = context.appended.subscribe();
        while !context.draining.is_cancelled() {
            let pause = state
                .step()
                .await
                .unwrap_or_else(|_| Pause::For(state.lease.link.retry_delay()));
            let renewal = state
                .lease
                .renewal()
                .unwrap_or_else(|| Instant::now() + context.settings.lease);
            let wait = async {
                match pause {
                    Pause::None => tokio::task::yield_now().await,
                    Pause::For(span) => sleep(span).await,
                    Pause::Live => {
                        if timeout_at(state.polling.next().into(), hints.changed())
                            .await
                            .is_ok()
                        {
                            state.polling.stir(Instant::now());
                            sleep_until(state.polling.next().into()).await;
                        }
                    }
                }
            };
            // A renewal that is overdue has just failed, and must not be repeated at once.
            let limit = renewal.max(Instant::now() + restart::delay(1));
            context
                .draining
                .run_until_cancelled(timeout_at(limit.into(), wait))
                .await;
        }
        let Lease {
            holder,
            link,
            renewed,
        } = &mut state.lease;
        if renewed.is_some() {
            // If this fails, the lease runs out by itself.
            let _ = link
                .run(async |db| consumers::release(db, holder).await)
                .await;
        }
        myself.stop(None);
        Ok(())
    }
}

impl State {
    async fn step(&mut self) -> store::Result<Pause> {
        let context = Arc::clone(&self.context);
        let consumer = &context.consumers[self.number];
        if !self.lease.hold().await? {
            return Ok(Pause::For(context.settings.lease / 6));
        }
        let (holder, limit) = (self.lease.holder.clone(), self.batch_size as i32);
        let read = async |db: &mut Connection| {
            let Some(cursor) = consumers::cursor(db, &holder).await? else {
                return Ok(Err(None));
            };
            if let Some(wait) = cursor.wait_seconds.filter(|wait| *wait > 0.0) {
                return Ok(Err(Some(seconds(wait))));
            }
            let extent =
                events::plan_batch(db, cursor.last_event_id, limit, &consumer.selection).await?;
            let through_id = if cursor.must_clear {
                0
            } else {
                extent.through_id
            };
            let events =
                events::read_batch(db, cursor.last_event_id, through_id, &consumer.selection)
                    .await?;
            Ok(Ok(Batch::new(cursor, extent, events)))
        };
        let batch = match self.lease.link.run(read).await? {
            Ok(batch) => batch,
            Err(Some(wait)) => return Ok(Pause::For(wait)),
            Err(None) => return Ok(self.lease.lose()),
        };

        let process = timeout(
            consumer.timeout,
            panics::catch(consumer.process(&batch, &holder, &context.draining)),
        );
        let outcome = tokio::select! {
            biased;
            outcome = process => outcome,
            () = self.lease.keep() => return Ok(self.lease.lose()),
        };
        match outcome {
            Ok(Ok(Ok(true))) => {}
            Ok(Ok(Ok(false))) => self.checkpoint(&batch, batch.done()).await?,
            Ok(Ok(Err(error))) => return self.fail(&batch, &error, "").await,
            Ok(Err(panic)) => {
                return self
                    .fail(
                        &batch,
                        &format!("the handler panicked: {}", panic.message),
                        &panic.place,
                    )
                    .await;
            }
            Err(_) => {
                return self
                    .fail(
                        &batch,
                        "the handler took too long",
                        &format!(" (over {:?})", consumer.timeout),
                    )
                    .await;
            }
        }
        self.batch_size = (self.batch_size * 2).min(consumer.batch_size as usize);
        Ok(self.pause_after(&batch))
    }

    fn pause_after(&mut self, batch: &Batch) -> Pause {
        if !batch.is_caught_up() {
            return Pause::None;
        } else if let Some(interval) = self.lease.holder.interval {
            return Pause::For(if batch.is_stuck() {
                interval.min(Duration::from_secs(1))
            } else {
                interval
            });
        }
        let now = Instant::now();
        if batch.extent.through_id > batch.cursor.last_event_id {
            self.polling.stir(now);
        }
        self.polling.surveyed(now, Duration::ZERO);
        // Its end may go unannounced.
        if batch.extent.is_held_back {
            self.polling.keep_up(now);
        }
        Pause::Live
    }

    /// Tries for as long as the lease lasts: a lost checkpoint would mean a repeat of the batch.
    async fn checkpoint(&mut self, batch: &Batch, count: usize) -> store::Result<()> {
        let Lease {
            holder,
            link,
            renewed,
        } = &mut self.lease;
        let (through_id, rest) = batch.place_after(count, holder);
        while through_id > batch.cursor.last_event_id || rest.is_some() {
            match link
                .run(async |db| {
                    Ok(consumers::checkpoint(db, holder, &batch.cursor, through_id, rest).await?)
                })
                .await
            {
                Err(_) if renewed.is_some_and(|renewed| renewed.elapsed() < holder.lease) => {
                    sleep(link.retry_delay()).await
                }
                outcome => return outcome.map(drop),
            }
        }
        Ok(())
    }

    /// `error` may quote a payload, and `suffix` does not.
    async fn fail(&mut self, batch: &Batch, error: &str, suffix: &str) -> store::Result<Pause> {
        let Setback {
            kept,
            next_size,
            blame,
        } = self.context.consumers[self.number].setback(batch, error);
        self.batch_size = next_size.max(1);
        if kept > 0 {
            self.checkpoint(batch, kept).await?;
        }
        let Some((event_id, error)) = blame else {
            return Ok(Pause::None);
        };
        let failures = if kept > 0 {
            1
        } else {
            batch.cursor.failures.unsigned_abs() + 1
        };
        let (error, delay) = (error + suffix, restart::consumer_delay(failures));
        let Lease { holder, link, .. } = &mut self.lease;
        let place = event_id
            .map(|id| format!(" on event {id}"))
            .unwrap_or_default();
        tracing::warn!(
            "the consumer {} failed{place}, and tries again in {delay:?}: {error}",
            holder.consumer
        );
        link.run(async |db| {
            consumers::fail(db, holder, batch.cursor.epoch, event_id, (&error, delay)).await
        })
        .await?;
        Ok(Pause::None)
    }
}

impl Lease {
    fn renewal(&self) -> Option<Instant> {
        self.renewed.map(|renewed| renewed + self.holder.lease / 3)
    }

    /// Takes the lease, or renews it if that is due. Says whether this worker has it.
    async fn hold(&mut self) -> store::Result<bool> {
        let (sent, holder) = (Instant::now(), &self.holder);
        if self
            .renewed
            .is_none_or(|renewed| sent >= renewed + holder.lease / 3)
        {
            let is_held = self
                .link
                .run(async |db| consumers::hold(db, holder).await)
                .await?;
            if is_held && self.renewed.is_none() {
                tracing::info!("this worker now runs the consumer {}", holder.consumer);
            }
            self.renewed = is_held.then_some(sent);
        }
        Ok(self.renewed.is_some())
    }

    /// Renews the lease while the handler works, and ends before another worker could have it.
    async fn keep(&mut self) {
        while let Some((renewed, renewal)) = self.renewed.zip(self.renewal()) {
            let renew = async {
                sleep_until(renewal.into()).await;
                while self.hold().await.is_err() {
                    sleep(self.link.retry_delay()).await;
                }
            };
            let deadline = renewed + (renewal - renewed) * 5 / 2;
            if timeout_at(deadline.into(), renew).await.is_err() {
                return;
            }
        }
    }

    fn lose(&mut self) -> Pause {
        tracing::warn!(
            "this worker has lost its lease on the consumer {}",
            self.holder.consumer
        );
        self.renewed = None;
        Pause::None
    }
}
