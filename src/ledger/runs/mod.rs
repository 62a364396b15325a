//! Runs' turns in the database: the fold is read under the run's lock, and all that follows is written with it.

pub(crate) mod orders;
pub(crate) mod wake;

use outboxd_contract::Event;
use outboxd_flow::{Announcement, Changes, Run, State};
use serde_json::json;

use crate::store::transitions::Writes;

/// The `aggregate_type` of the events that tell of a run. Each run is an aggregate of its own.
pub(crate) const AGGREGATE: &str = "workflow_run";

/// What is the same in every turn of a run.
struct Subject<'a> {
    run_id: i64,
    event: &'a Event,
    traceparent: Option<&'a str>,
}

impl Subject<'_> {
    /// Ends the turn, and adds what it has to write.
    fn finish(&self, run: Run<'_>, writes: &mut Writes) -> State {
        let (
            Changes {
                state,
                entries,
                effects,
            },
            Self {
                run_id,
                event,
                traceparent,
            },
        ) = (run.finish(), self);
        for (step, effect) in &effects {
            writes.effect(
                *run_id,
                step,
                effect,
                state.bytes() + event.payload.len() + event.metadata.len(),
            );
        }
        for entry in &entries {
            writes.append(*run_id, entry);
            let Some(Announcement {
                event_type,
                mut payload,
                actor,
            }) = entry.record.announcement()
            else {
                continue;
            };
            (payload["run_id"], payload["flow"]) =
                (json!(run_id.to_string()), json!(state.start.flow));
            writes.events.push(json!({
                "event_type": event_type, "aggregate_type": AGGREGATE, "aggregate_id": run_id.to_string(), "payload": payload,
                "source": "outboxd", "tenant_id": event.tenant_id, "causation_id": event.event_id,
                "correlation_id": event.correlation_id, "traceparent": traceparent,
                "actor_type": actor.as_ref().map(|_| "user"), "actor_id": actor,
            }));
        }
        if !entries.is_empty() {
            writes.summarize(*run_id, &state);
        }
        state
    }
}
