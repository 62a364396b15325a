//! Starting the tree of actors, and stopping it in time.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_http::KeepAlive;
use ractor::Actor;
use tokio::time::{sleep, timeout};

use super::capacity::{self, PoolSettings};
use super::messages::{Message, SupervisorRef};
use super::startup::{self, TaskPin};
use super::supervisor::Supervisor;
use super::vitals::{Phase, Vitals};
use super::{Context, Handlers, routes};
use crate::config::{Config, DatabaseUrl};
use crate::ledger::consumer::Consumer;
use crate::policy::names::Destination;
use crate::store::workers::Presence;
use crate::store::{Link, SharedFailures, definitions};
use crate::telemetry;

/// The last quarter of the grace, within these bounds, is kept for writing outcomes and releasing
/// rows.
const SHORTEST_CLEANUP: Duration = Duration::from_millis(500);
const LONGEST_CLEANUP: Duration = Duration::from_secs(2);
/// An exit waits for the telemetry collector for what is left of the grace, within these bounds.
const SHORTEST_FLUSH: Duration = Duration::from_millis(100);
const LONGEST_FLUSH: Duration = Duration::from_secs(2);

/// A worker's actors, ready to be started.
pub(crate) struct Tree {
    context: Arc<Context>,
    vitals: Arc<Vitals>,
    /// One for each task that the worker has a handler for.
    pins: Vec<TaskPin>,
}

impl Tree {
    /// The tree runs the `chosen` pools, or all pools if none is chosen.
    pub(crate) fn new(
        config: &Config,
        url: DatabaseUrl,
        chosen: &[String],
        tasks: Handlers,
        consumers: Vec<Consumer>,
    ) -> Result<Self, String> {
        let destinations = known_destinations(config, &tasks);
        let mut pools = Vec::new();
        for name in config.pools.keys() {
            if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name.as_ref()) {
                pools.push(PoolSettings::new(config, name, &destinations));
            }
        }
        let idle_connections = capacity::fit_to_file_limit(&mut pools);
        let keep_alive = KeepAlive::new(idle_connections);

        let mut pins = Vec::new();
        for task in tasks.keys() {
            pins.push((task.clone(), config.pins.get(task).cloned()));
        }
        let all_pools = config.pools.keys().map(ToString::to_string).collect();
        let failures = SharedFailures::default();
        let vitals = Vitals::new(&url, all_pools, &failures);
        let publisher_link = Link::new(&url, "publisher".to_owned()).reporting_to(&failures);
        let routes = routes::build(config, publisher_link, tasks, &keep_alive)
            .map_err(|error| format!("no HTTP client: {error}"))?;
        let context = Context {
            name: worker_name(),
            configuration: definitions::digest(config),
            url,
            listen_url: config.database.listen_url.clone(),
            is_notified: config.notify,
            settings: config.worker,
            attempt_span: config.attempt_span,
            pools,
            routes,
            consumers,
            failures,
            event_hints: Default::default(),
            draining: Default::default(),
        };
        Ok(Self {
            context: Arc::new(context),
            vitals: Arc::new(vitals),
            pins,
        })
    }

    pub(crate) fn presence(&self) -> Presence {
        self.context.presence()
    }

    pub(crate) fn vitals(&self) -> Arc<Vitals> {
        Arc::clone(&self.vitals)
    }

    /// Runs the actors until `stop` completes, and then drains them. It fails only if the tree
    /// cannot start, or if its supervisor dies.
    ///
    /// `subscriptions` names those that should have been applied. If `hurry` completes during the
    /// drain, the attempts in flight are abandoned at once.
    pub(crate) async fn run(
        self,
        subscriptions: &[String],
        stop: impl Future<Output = ()>,
        hurry: impl Future<Output = ()>,
    ) -> Result<(), String> {
        let context = &self.context;
        let mut stop = pin!(stop);
        tokio::select! {
            prepared = startup::prepare(&context.url, subscriptions, &self.pins) => {
                prepared.map_err(|error| error.to_string())?;
            }
            () = &mut stop => return Ok(()),
        }

        let spawned = Actor::spawn(None, Supervisor, Arc::clone(context)).await;
        let (supervisor, mut stopped) = spawned.map_err(|error| error.to_string())?;
        let _kill_on_drop = KillOnDrop(supervisor.clone());
        self.vitals.enter(Phase::Running(supervisor.clone()));
        let pools = context.pools.iter().map(|pool| pool.name.as_ref());
        let pools: Vec<&str> = pools.collect();
        tracing::info!("worker {} is running {}", context.name, pools.join(", "));
        tokio::select! {
            () = stop => {}
            _ = &mut stopped => return Err("the supervisor has stopped".to_owned()),
        }

        self.vitals.enter(Phase::Draining);
        let grace = context.settings.shutdown_grace;
        let drain_began = Instant::now();
        drain(&supervisor, stopped, grace, hurry).await;
        let grace_left = grace.saturating_sub(drain_began.elapsed());
        telemetry::flush(grace_left.clamp(SHORTEST_FLUSH, LONGEST_FLUSH)).await;
        tracing::info!("stopped");
        Ok(())
    }
}

/// The destinations that the worker has a handler for when it starts.
fn known_destinations(config: &Config, tasks: &Handlers) -> Vec<Destination> {
    let mut destinations = Vec::new();
    destinations.extend(config.endpoints.keys().cloned());
    destinations.extend(config.connectors.keys().cloned());
    if config.relay.is_some() {
        destinations.push(Destination::email());
    }
    destinations.extend(tasks.keys().cloned());
    destinations
}

/// The name ends in a random part, because host names and process ids repeat among containers.
fn worker_name() -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let process = std::process::id();
    let random = fastrand::u32(..1 << 24);
    format!("{}-{process}-{random:06x}", host.to_string_lossy())
}

/// Stops the tree within `grace`. `stopped` completes once the supervisor has stopped.
async fn drain(
    supervisor: &SupervisorRef,
    mut stopped: impl Future + Unpin,
    grace: Duration,
    hurry: impl Future<Output = ()>,
) {
    let for_cleanup = (grace / 4).clamp(SHORTEST_CLEANUP, LONGEST_CLEANUP);
    let for_attempts = grace.saturating_sub(for_cleanup);
    tracing::info!("stopping: attempts in flight have {for_attempts:?} to finish");
    let _ = supervisor.cast(Message::Drain);
    tokio::select! {
        _ = &mut stopped => return,
        () = sleep(for_attempts) => {}
        () = hurry => {}
    }
    let _ = supervisor.cast(Message::Abandon);
    if timeout(for_cleanup.mul_f64(0.8), stopped).await.is_err() {
        tracing::warn!(
            "the database did not answer in time; rows still held return when their leases expire"
        );
    }
}

/// Kills the supervisor, so that dropping the future of [`Tree::run`] leaves no actors behind.
struct KillOnDrop(SupervisorRef);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}
