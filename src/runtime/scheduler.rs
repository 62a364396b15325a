//! Publishes the events of schedules. Every worker does: the database lets one of them have each slot, and keeps
//! the last slot, so its death loses nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, SecondsFormat, Utc};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde_json::json;

use super::{Context, messages};
use crate::policy::schedule::Schedule;
use crate::store::{self, Link, schedules};

/// A new schedule is noticed within this time.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A slot that was due may have gone to a worker that then failed.
const SECOND_LOOK: Duration = Duration::from_millis(250);
const SLOTS_PER_COMMIT: usize = 500;

pub(super) struct Scheduler;

pub(super) struct Tick;

pub(super) struct State {
    context: Arc<Context>,
    supervisor: ActorRef<messages::Message>,
    link: Link,
    next_warning: Instant,
}

impl Actor for Scheduler {
    type Msg = Tick;
    type State = State;
    type Arguments = (Arc<Context>, ActorRef<messages::Message>);

    async fn pre_start(
        &self,
        myself: ActorRef<Tick>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Tick)?;
        Ok(State {
            link: Link::new(&context.url, "scheduler".to_owned()),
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
            let pause = state
                .tick()
                .await
                .unwrap_or_else(|_| state.link.retry_delay());
            myself.send_after(pause, || Tick);
        }
        Ok(())
    }
}

impl State {
    /// Returns the time until the next tick.
    async fn tick(&mut self) -> store::Result<Duration> {
        let rows = self.link.run(async |db| schedules::list(db).await).await?;
        let (read_at, mut pause) = (
            Instant::now(),
            self.context.settings.poll_interval.min(LONGEST_PAUSE),
        );
        for row in &rows {
            match self.advance(row).await {
                Ok(wait) => pause = pause.min(wait),
                Err(cause) if read_at >= self.next_warning => {
                    self.next_warning = read_at + Duration::from_secs(60);
                    tracing::warn!(
                        "the schedule of {} could not emit, and will be tried again: {cause}",
                        row.event_type
                    );
                }
                Err(_) => {}
            }
        }
        Ok(pause.saturating_sub(read_at.elapsed()))
    }

    /// Returns how long after `row.now` to look at it again.
    async fn advance(&mut self, row: &schedules::Row) -> Result<Duration, String> {
        let schedule = row.schedule().map_err(|error| error.to_string())?;
        let slots = schedule.slots(row.since, row.last_slot, row.now)?;
        let mut last = row.last_slot;
        for due in slots.due.chunks(SLOTS_PER_COMMIT) {
            let events: Vec<String> = due
                .iter()
                .map(|slot| event(&row.event_type, &schedule, *slot))
                .collect();
            let (span, events) = (
                (last, due.last().copied()),
                format!("[{}]", events.join(",")),
            );
            if !self
                .link
                .run(async |db| schedules::emit(db, row, span, &events).await)
                .await
                .map_err(|error| error.to_string())?
            {
                break;
            }
            last = span.1;
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        let until_next = slots
            .next
            .and_then(|next| (next - row.now).to_std().ok())
            .unwrap_or(LONGEST_PAUSE);
        Ok(if slots.due.is_empty() {
            until_next
        } else {
            until_next.min(SECOND_LOOK)
        })
    }
}

/// The payload is joined on as text, which keeps its digits.
fn event(event_type: &str, schedule: &Schedule, slot: DateTime<Utc>) -> String {
    let slot = slot.to_rfc3339_opts(SecondsFormat::AutoSi, true);
    let fields = json!({
        "event_type": event_type, "event_version": schedule.event_version, "aggregate_type": schedule.aggregate_type,
        "aggregate_id": event_type, "tenant_id": schedule.tenant_id, "source": "outboxd", "occurred_at": slot,
        "metadata": {"triggerSource": "schedule", "scheduleSlot": slot},
    });
    format!(
        r#"{{"payload": {}, {}"#,
        schedule.payload,
        &fields.to_string()[1..]
    )
}
