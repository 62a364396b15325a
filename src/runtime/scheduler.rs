//! The scheduler publishes the events of schedules. A schedule's slot is one of the times at which
//! it is due.
//!
//! It owns one connection. Every worker runs a scheduler: the database lets only one of them
//! publish each slot, and remembers the last slot, so the death of a scheduler loses nothing.

use std::panic::Location;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, SecondsFormat, Utc};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde_json::json;

use super::Context;
use super::messages::{self, SupervisorRef};
use crate::policy::failures::Reach;
use crate::policy::schedule::Schedule;
use crate::store::{self, Connection, Link, schedules};

/// A new schedule is noticed within this time.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// After a slot was due, the schedule is read again this soon. Another worker may have been
/// publishing that slot, and may have failed before its commit.
const RECHECK_AFTER: Duration = Duration::from_millis(250);
const SLOTS_PER_COMMIT: usize = 500;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Scheduler;

/// Publish whatever is due.
pub(super) struct Tick;

pub(super) struct State {
    context: Arc<Context>,
    supervisor: SupervisorRef,
    link: Link,
    next_warning: Instant,
}

impl Actor for Scheduler {
    type Msg = Tick;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Tick>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Tick)?;
        Ok(State {
            link: context.link("scheduler"),
            context,
            supervisor,
            next_warning: Instant::now(),
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Tick>,
        _: Tick,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        if !state.context.draining.is_cancelled() {
            let ticked = state.tick().await;
            let pause = ticked.unwrap_or_else(|_| state.link.retry_delay());
            myself.send_after(pause, || Tick);
        }
        Ok(())
    }
}

impl State {
    /// Advances every schedule, and returns the time until the next tick.
    async fn tick(&mut self) -> store::Result<Duration> {
        let rows = self.link.run(async |db| schedules::list(db).await).await?;
        let read_at = Instant::now();
        let mut pause = self.context.settings.poll_interval.min(LONGEST_PAUSE);
        for row in &rows {
            match self.advance(row).await {
                Ok(wait) => pause = pause.min(wait),
                Err(cause) => self.warn_of(row, &cause, read_at),
            }
        }
        Ok(pause.saturating_sub(read_at.elapsed()))
    }

    /// Publishes the slots of one schedule that are due. Returns how long after `row.now` the
    /// schedule should be read again.
    async fn advance(&mut self, row: &schedules::Row) -> Result<Duration, String> {
        let schedule = row.schedule().map_err(|error| error.to_string())?;
        let slots = schedule.slots(row.since, row.last_slot, row.now)?;
        let mut last_slot = row.last_slot;
        for due in slots.due.chunks(SLOTS_PER_COMMIT) {
            let events = events_json(&row.event_type, &schedule, due);
            let new_last_slot = due.last().copied();
            let emit = async |db: &mut Connection| {
                schedules::emit(db, row, last_slot, new_last_slot, &events).await
            };
            let emitted = self.link.run(emit).await;
            let is_published = emitted.map_err(|error| error.without_values())?;
            if !is_published {
                break;
            }
            last_slot = new_last_slot;
            let _ = self.supervisor.cast(messages::Message::Hint);
        }

        let until_next = slots.next.and_then(|next| (next - row.now).to_std().ok());
        let until_next = until_next.unwrap_or(LONGEST_PAUSE);
        if slots.due.is_empty() {
            Ok(until_next)
        } else {
            Ok(until_next.min(RECHECK_AFTER))
        }
    }

    /// Counts a schedule's failure. Also logs it, unless a failure was logged lately.
    fn warn_of(&mut self, row: &schedules::Row, cause: &str, now: Instant) {
        let error = format!("the schedule of {}: {cause}", row.event_type);
        let place = Location::caller();
        let reach = Reach::EveryWorker;
        let failures = &self.context.failures;
        failures
            .lock()
            .failed("scheduler", place, error, reach, now);
        if now >= self.next_warning {
            self.next_warning = now + WARNING_INTERVAL;
            tracing::warn!(
                "the schedule of {} could not emit, and will be tried again: {cause}",
                row.event_type
            );
        }
    }
}

/// The events of these slots, as a JSON array of the arguments of `publish`.
fn events_json(event_type: &str, schedule: &Schedule, slots: &[DateTime<Utc>]) -> String {
    let events: Vec<String> = slots
        .iter()
        .map(|slot| event_json(event_type, schedule, *slot))
        .collect();
    format!("[{}]", events.join(","))
}

fn event_json(event_type: &str, schedule: &Schedule, slot: DateTime<Utc>) -> String {
    let slot = slot.to_rfc3339_opts(SecondsFormat::AutoSi, true);
    let fields = json!({
        "event_type": event_type,
        "event_version": schedule.event_version,
        "aggregate_type": schedule.aggregate_type,
        "aggregate_id": event_type,
        "tenant_id": schedule.tenant_id,
        "source": "outboxd",
        "occurred_at": slot,
        "metadata": {"triggerSource": "schedule", "scheduleSlot": slot},
    });
    // The payload is joined on as text, because parsing it could round its numbers.
    let fields = fields.to_string();
    let after_opening_brace = &fields[1..];
    let payload = &schedule.payload;
    format!(r#"{{"payload": {payload}, {after_opening_brace}"#)
}
