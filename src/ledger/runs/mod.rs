//! The transitions of flow runs, in the database. A transition takes the run's lock, folds the
//! run's history into its state, and writes all that follows from it in the same transaction.

pub(crate) mod actions;
mod transition;
pub(crate) mod wake;

use outboxd_contract::Event;
use outboxd_flow::{Announcement, Run, State};
use serde_json::{Value, json};

use crate::store::transitions::Writes;

/// The `aggregate_type` of the events that tell of a run. Each run is an aggregate of its own.
pub(crate) const AGGREGATE: &str = "workflow_run";

/// The run that a transition is about. These facts are the same in each of its transitions.
struct Subject<'a> {
    run_id: i64,
    /// The event that started the run.
    event: &'a Event,
    traceparent: Option<&'a str>,
}

impl Subject<'_> {
    /// Ends the transition, adds its changes to `writes`, and returns the run's new state.
    fn finish(&self, run: Run<'_>, writes: &mut Writes) -> State {
        let changes = run.finish();
        let state = changes.state;
        for (step, effect) in &changes.effects {
            let bytes = state.bytes() + self.event.payload.len() + self.event.metadata.len();
            writes.effect(self.run_id, step, effect, bytes);
        }
        for entry in &changes.entries {
            writes.append(self.run_id, entry);
            if let Some(announcement) = entry.record.announcement() {
                writes.publish(self.event_for(announcement, &state));
            }
        }
        if !changes.entries.is_empty() {
            writes.summarize(self.run_id, &state);
        }
        state
    }

    /// The arguments of `publish` for an event that tells of this run.
    fn event_for(&self, announcement: Announcement, state: &State) -> Value {
        let run_id = self.run_id.to_string();
        let mut payload = announcement.payload;
        payload["run_id"] = json!(run_id);
        payload["flow"] = json!(state.start.flow);
        json!({
            "event_type": announcement.event_type,
            "aggregate_type": AGGREGATE,
            "aggregate_id": run_id,
            "payload": payload,
            "source": "outboxd",
            "tenant_id": self.event.tenant_id,
            "causation_id": self.event.event_id,
            "correlation_id": self.event.correlation_id,
            "traceparent": self.traceparent,
            "actor_type": announcement.actor.as_ref().map(|_| "user"),
            "actor_id": announcement.actor,
        })
    }
}
