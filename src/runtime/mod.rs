//! The worker: a tree of actors, drawn in docs/architecture.md.

mod alarm;
mod capacity;
mod configured;
mod consumer;
mod endpoints;
mod finder;
mod janitor;
mod listener;
mod messages;
mod overdue;
mod pool;
mod publisher;
mod routes;
mod scheduler;
mod searches;
mod sequencer;
mod startup;
mod supervisor;
mod surveyor;
mod tally;
mod tree;
mod vitals;
mod watchdog;

use std::time::Duration;

pub(crate) use configured::Handlers;
use outboxd_cpu::panics;
use ractor::{ActorCell, SupervisionEvent};
pub(crate) use startup::wait_for_database;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
pub(crate) use tree::Tree;
pub(crate) use vitals::Vitals;

use crate::config::values::YEAR;
use crate::config::{DatabaseUrl, WorkerSettings};
use crate::ledger::consumer::Consumer;
use crate::store::workers::Presence;
use crate::store::{Link, SharedFailures};
use crate::telemetry::attempt::SpanRelation;

/// What every actor of one worker knows. It is fixed, except that routes come and go and that the
/// last three fields carry signals.
struct Context {
    /// The worker's name, as it is stored in `locked_by`.
    name: String,
    /// The digest of its configuration.
    configuration: Vec<u8>,
    url: DatabaseUrl,
    listen_url: Option<DatabaseUrl>,
    /// Publishers send notifications.
    is_notified: bool,
    settings: WorkerSettings,
    attempt_span: SpanRelation,
    /// The pools that this worker runs.
    pools: Vec<capacity::PoolSettings>,
    routes: routes::Routes,
    consumers: Vec<Consumer>,
    /// The actors that have failed lately.
    failures: SharedFailures,
    /// Tells the consumers that there may be new events. A watch keeps only the latest hint,
    /// whereas messages would pile up behind a consumer's slow batch.
    event_hints: watch::Sender<()>,
    /// Cancelled when the worker begins to stop.
    draining: CancellationToken,
}

impl Context {
    /// A connection for the actor of this name.
    fn link(&self, actor: &str) -> Link {
        Link::new(&self.url, actor.to_owned()).reporting_to(&self.failures)
    }

    /// The longest time between two heartbeats, or two sweeps. It is shorter than a lease, so that
    /// some sweep sees every lease before it expires.
    fn upkeep_interval(&self) -> Duration {
        (self.settings.lease / 2).min(Duration::from_secs(5))
    }

    /// How long new work may go unnoticed when all is well.
    fn time_to_find_work(&self) -> Duration {
        let can_listen = self.listen_url.is_some() || !self.url.is_pooled();
        if self.is_notified && can_listen {
            Duration::ZERO
        } else {
            self.settings.poll_interval
        }
    }

    fn presence(&self) -> Presence {
        Presence {
            name: self.name.clone(),
            pools: self.pool_names().into_iter().map(str::to_owned).collect(),
            destinations: self.routes.destinations(),
            configuration: self.configuration.clone(),
            valid_for: self.upkeep_interval() * 3,
        }
    }

    fn pool_names(&self) -> Vec<&str> {
        self.pools.iter().map(|pool| pool.name.as_ref()).collect()
    }
}

/// Converts a span of time that the database measured. A negative span becomes zero, and one of
/// more than a year becomes a year.
fn seconds(seconds: f64) -> Duration {
    let capped = seconds.min(YEAR.as_secs_f64());
    Duration::try_from_secs_f64(capped).unwrap_or_default()
}

/// If the event says that a child has stopped, returns the child and the cause.
fn exit_of(event: SupervisionEvent) -> Option<(ActorCell, String)> {
    match event {
        SupervisionEvent::ActorFailed(actor, error) => Some((actor, error.to_string())),
        SupervisionEvent::ActorTerminated(actor, _, reason) => {
            Some((actor, reason.unwrap_or_default()))
        }
        _ => None,
    }
}
