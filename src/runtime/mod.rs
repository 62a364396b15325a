//! The worker: a tree of actors, drawn in docs/architecture.md.

mod alarm;
mod capacity;
mod consumer;
mod endpoints;
mod janitor;
mod listener;
mod messages;
mod panics;
mod pool;
mod publisher;
mod routes;
mod scheduler;
mod sequencer;
mod slots;
mod supervisor;
mod tally;
mod tree;
mod vitals;

use std::time::Duration;

use ractor::{ActorCell, SupervisionEvent};
pub(crate) use routes::Handlers;
pub(crate) use tree::{Tree, wait_for_database};
pub(crate) use vitals::Vitals;

use crate::config::{DatabaseUrl, WorkerSettings};
use crate::ledger::consumer::Consumer;
use crate::telemetry::attempt::Kinship;

/// What every actor of one worker knows. Only its signals change, and its routes grow.
struct Context {
    /// Stands in `locked_by`.
    name: String,
    url: DatabaseUrl,
    listen_url: Option<DatabaseUrl>,
    settings: WorkerSettings,
    attempt_span: Kinship,
    /// The pools that this worker runs.
    pools: Vec<capacity::PoolSettings>,
    routes: routes::Routes,
    consumers: Vec<Consumer>,
    /// A hint at new events. It is no message, as those would pile up behind a consumer's slow batch.
    event_hints: tokio::sync::watch::Sender<()>,
    draining: tokio_util::sync::CancellationToken,
}

/// A span of time that the database measured; what is past is no wait at all.
fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.min(crate::config::values::YEAR.as_secs_f64()))
        .unwrap_or_default()
}

/// The child that has stopped, and why, if that is what the event tells.
fn exit_of(event: SupervisionEvent) -> Option<(ActorCell, String)> {
    match event {
        SupervisionEvent::ActorFailed(actor, error) => Some((actor, error.to_string())),
        SupervisionEvent::ActorTerminated(actor, _, reason) => {
            Some((actor, reason.unwrap_or_default()))
        }
        _ => None,
    }
}
