//! One batch's way through a consumer's handler.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use outboxd_contract::{Event, conceal, one_line, with_causes};
use sqlx::PgPool;
use tokio_util::sync::CancellationToken;

use super::{Consumer, ConsumerResult, Style};
use crate::ledger::publish::caused_by;
use crate::ledger::transaction::{DEADLINE, Lender};
use crate::store::consumers::{self, Cursor, Holder};
use crate::store::events::Extent;
use crate::store::within;

/// A slow handler's batch is cut short after this long, so that its progress is kept and shown.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Batch {
    pub(crate) cursor: Cursor,
    pub(crate) extent: Extent,
    pub(crate) events: Vec<Event>,
    /// How many the handler is done with. It outlives a panic and a timeout.
    done: AtomicUsize,
}

/// What follows a failure.
pub(crate) struct Setback {
    /// How many events at the start need no repeat.
    pub(crate) kept: usize,
    /// The size for the next batch.
    pub(crate) next_size: usize,
    /// The event that it is stuck on, and why. `None` if a smaller batch will get further first.
    pub(crate) blame: Option<(Option<i64>, String)>,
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

    pub(crate) fn is_caught_up(&self) -> bool {
        self.extent.is_last && self.done() == self.events.len() && !self.cursor.must_clear
    }

    /// An open publisher let it read nothing. That is a stall, and earns no rest.
    pub(crate) fn is_stuck(&self) -> bool {
        self.extent.is_held_back && self.extent.through_id == self.cursor.last_event_id
    }

    /// Where the cursor belongs once `count` events are done, and how long it may then rest.
    pub(crate) fn place_after(&self, count: usize, holder: &Holder) -> (i64, Option<Duration>) {
        match self.events.get(count) {
            _ if self.cursor.must_clear => (self.cursor.last_event_id, None),
            Some(_) => (
                count
                    .checked_sub(1)
                    .map_or(self.cursor.last_event_id, |last| self.events[last].event_id),
                None,
            ),
            None => (
                self.extent.through_id,
                holder
                    .interval
                    .filter(|_| self.extent.is_last && !self.is_stuck()),
            ),
        }
    }
}

impl Consumer {
    /// Says whether it has moved the cursor itself.
    pub(crate) async fn process(
        &self,
        batch: &Batch,
        holder: &Holder,
        stopping: &CancellationToken,
    ) -> Result<bool, String> {
        let cut_at = Instant::now() + CHECKPOINT_INTERVAL.min(holder.lease / 3);
        let has_time =
            |index: usize| index == 0 || Instant::now() < cut_at && !stopping.is_cancelled();
        let events = (0..batch.events.len()).take_while(|index| has_time(*index));
        let finish = |index: usize| batch.done.store(index + 1, Ordering::Relaxed);
        match &self.style {
            Style::Projection { pool, clear, .. } if batch.cursor.must_clear => {
                let lender = self.begin(pool, holder).await?;
                explain(clear(lender.lend()?).await)
                    .map_err(|error| format!("clearing it failed: {error}"))?;
                return commit(lender, batch, holder).await;
            }
            _ if batch.events.is_empty() => {}
            Style::Projection { pool, apply, .. } => {
                let lender = self.begin(pool, holder).await?;
                for index in events {
                    let event = &batch.events[index];
                    let handler = apply((self.current(event)?, lender.lend()?));
                    explain(caused_by(event, event.traceparent.clone(), handler).await)?;
                    finish(index);
                }
                return commit(lender, batch, holder).await;
            }
            Style::Each(handler) => {
                for index in events {
                    let event = &batch.events[index];
                    explain(
                        caused_by(
                            event,
                            event.traceparent.clone(),
                            handler(self.current(event)?),
                        )
                        .await,
                    )?;
                    finish(index);
                }
            }
            Style::Batched(handler) => {
                explain(
                    handler(
                        batch
                            .events
                            .iter()
                            .map(|event| self.current(event))
                            .collect::<Result<_, _>>()?,
                    )
                    .await,
                )?;
                finish(batch.events.len() - 1);
            }
        }
        Ok(false)
    }

    pub(crate) fn setback(&self, batch: &Batch, error: &str) -> Setback {
        let (done, count) = (batch.done(), batch.events.len());
        let blame = |from: usize, suspects: usize| {
            let suspects = &batch.events[from..count.min(from + suspects)];
            let error = one_line(
                &conceal(error, suspects.iter().map(|event| event.payload.as_str())),
                1000,
            );
            Some((suspects.first().map(|event| event.event_id), error))
        };
        match self.style {
            Style::Each(_) => Setback {
                kept: done,
                next_size: 1,
                blame: blame(done, 1),
            },
            // All is rolled back, so the events before the one at fault go again without it.
            Style::Projection { .. } if (1..count).contains(&done) => Setback {
                kept: 0,
                next_size: done,
                blame: None,
            },
            Style::Projection { .. } if done == 0 => Setback {
                kept: 0,
                next_size: 1,
                blame: blame(0, 1),
            },
            _ => Setback {
                kept: 0,
                next_size: count / 2,
                blame: blame(0, count),
            },
        }
    }

    /// A worker that froze must not keep its successor from the projection's rows.
    async fn begin(&self, pool: &PgPool, holder: &Holder) -> Result<Lender, String> {
        let lender = Lender::begin(pool, self.timeout, Some(holder.lease)).await;
        lender.map_err(|error| format!("its transaction could not begin: {error}"))
    }

    /// The event in the newest version that the upcasters reach.
    fn current(&self, event: &Event) -> Result<Event, String> {
        let (mut event, upcasters) = (event.clone(), self.upcasters.get(&event.event_type));
        while let Some(upcaster) = upcasters.and_then(|all| all.get(&event.event_version)) {
            let refusal = |error| {
                format!(
                    "the upcaster from version {} failed: {error}",
                    event.event_version
                )
            };
            event.payload = upcaster(&event.payload).map_err(refusal)?;
            event.event_version = event
                .event_version
                .checked_add(1)
                .ok_or("there is no later version")?;
        }
        Ok(event)
    }
}

fn explain(outcome: ConsumerResult) -> Result<(), String> {
    outcome.map_err(|error| with_causes(&*error))
}

/// If the cursor was lost or reset meanwhile, all is rolled back.
async fn commit(lender: Lender, batch: &Batch, holder: &Holder) -> Result<bool, String> {
    let (mut transaction, (through_id, rest)) =
        (lender.take_back()?, batch.place_after(batch.done(), holder));
    let commit = async {
        let is_held =
            consumers::checkpoint(&mut transaction, holder, &batch.cursor, through_id, rest)
                .await?;
        if is_held {
            transaction.commit().await.map(|()| true)
        } else {
            Ok(false)
        }
    };
    match within(DEADLINE, commit)
        .await
        .map_err(|error| format!("its transaction failed: {error}"))?
    {
        true => Ok(true),
        false => Err(
            "rolled back: the cursor was lost or reset, or the pool is of another database"
                .to_owned(),
        ),
    }
}
