//! Starting the tree of actors, and stopping it in time.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorRef};
use tokio::time::{sleep, timeout};

use super::capacity::{self, PoolSettings};
use super::messages::Message;
use super::supervisor::Supervisor;
use super::vitals::{self, Vitals};
use super::{Context, routes};
use crate::config::{Config, DatabaseUrl};
use crate::ledger::consumer::Consumer;
use crate::policy::names::{Destination, PoolName};
use crate::policy::restart;
use crate::store::{self, Session};
use crate::telemetry;

/// How long an exit waits for the telemetry collector: what is left of the grace, within these bounds.
const SHORTEST_FLUSH: Duration = Duration::from_millis(100);
const LONGEST_FLUSH: Duration = Duration::from_secs(2);

pub(crate) struct Tree {
    context: Arc<Context>,
    vitals: Arc<Vitals>,
    /// Each task, and the pool that it is pinned to.
    pins: Vec<(Destination, Option<PoolName>)>,
}

impl Tree {
    /// For the `chosen` pools, or for all if there are none.
    pub(crate) fn new(
        config: &Config,
        url: DatabaseUrl,
        chosen: &[String],
        tasks: routes::Handlers,
        consumers: Vec<Consumer>,
    ) -> Result<Self, String> {
        let is_chosen =
            |pool: &str| chosen.is_empty() || chosen.iter().any(|chosen| chosen == pool);
        let email = config.relay.as_ref().map(|_| Destination::email());
        let known = || {
            config
                .endpoints
                .keys()
                .chain(config.connectors.keys())
                .chain(&email)
                .chain(tasks.keys())
        };
        let settings = |name| PoolSettings::new(config, name, known());
        let mut pools: Vec<PoolSettings> = config
            .pools
            .keys()
            .filter(|pool| is_chosen(pool.as_ref()))
            .map(settings)
            .collect();
        let keep_alive = outboxd_http::KeepAlive::new(capacity::fit_to_file_limit(&mut pools));
        let pins = tasks
            .keys()
            .map(|task| (task.clone(), config.pins.get(task).cloned()))
            .collect();
        let host = nix::unistd::gethostname().unwrap_or_default();
        let vitals = Arc::new(Vitals::new(
            &url,
            config.pools.keys().map(ToString::to_string).collect(),
        ));
        let routes = routes::build(config, &url, tasks, &keep_alive)
            .map_err(|error| format!("no HTTP client: {error}"))?;
        let context = Context {
            // In containers, host name and process id repeat.
            name: format!(
                "{}-{}-{:06x}",
                host.to_string_lossy(),
                std::process::id(),
                fastrand::u32(..1 << 24)
            ),
            url,
            listen_url: config.database.listen_url.clone(),
            settings: config.worker,
            attempt_span: config.attempt_span,
            pools,
            consumers,
            event_hints: Default::default(),
            draining: Default::default(),
            routes,
        };
        Ok(Self {
            context: Arc::new(context),
            vitals,
            pins,
        })
    }

    pub(crate) fn vitals(&self) -> Arc<Vitals> {
        Arc::clone(&self.vitals)
    }

    /// Fails only if it cannot start. `subscriptions` are those that should have been applied.
    pub(crate) async fn run(
        self,
        subscriptions: &[String],
        stop: impl Future<Output = ()>,
        hurry: impl Future<Output = ()>,
    ) -> Result<(), String> {
        let Self {
            context,
            vitals,
            pins,
        } = self;
        let mut stop = pin!(stop);
        tokio::select! {
            ready = prepare(&context.url, subscriptions, &pins) => ready.map_err(|error| error.to_string())?,
            () = &mut stop => return Ok(()),
        }

        let spawned = Actor::spawn(None, Supervisor, Arc::clone(&context)).await;
        let (supervisor, mut stopped) = spawned.map_err(|error| error.to_string())?;
        let supervisor = KillOnDrop(supervisor);
        vitals.enter(vitals::Phase::Running(supervisor.0.clone()));
        let pools: Vec<&str> = context
            .pools
            .iter()
            .map(|pool| pool.name.as_ref())
            .collect();
        tracing::info!("worker {} is running {}", context.name, pools.join(", "));
        tokio::select! {
            () = stop => {}
            _ = &mut stopped => return Err("the supervisor has stopped".to_owned()),
        }

        vitals.enter(vitals::Phase::Draining);
        let (grace, began) = (context.settings.shutdown_grace, Instant::now());
        drain(&supervisor.0, stopped, grace, hurry).await;
        telemetry::flush(
            grace
                .saturating_sub(began.elapsed())
                .clamp(SHORTEST_FLUSH, LONGEST_FLUSH),
        )
        .await;
        tracing::info!("stopped");
        Ok(())
    }
}

async fn drain(
    supervisor: &ActorRef<Message>,
    mut stopped: impl Future + Unpin,
    grace: Duration,
    hurry: impl Future<Output = ()>,
) {
    // The end of the grace is kept for writing outcomes and releasing rows.
    let reserve = (grace / 4).clamp(Duration::from_millis(500), Duration::from_secs(2));
    tracing::info!(
        "stopping: attempts in flight have {:?} to finish",
        grace.saturating_sub(reserve)
    );
    let _ = supervisor.cast(Message::Drain);
    tokio::select! {
        _ = &mut stopped => return,
        () = sleep(grace.saturating_sub(reserve)) => {}
        () = hurry => {}
    }
    let _ = supervisor.cast(Message::Abandon);
    if timeout(reserve.mul_f64(0.8), stopped).await.is_err() {
        tracing::warn!(
            "the database did not answer in time; rows still held return when their leases expire"
        );
    }
}

/// Connects, waiting for as long as the database is down. A wrong login fails at once.
pub(crate) async fn wait_for_database(url: &DatabaseUrl) -> store::Result<Session> {
    let mut failures: u32 = 0;
    loop {
        let reach = async {
            let mut session = store::connect(url, "start").await?;
            // A pooler takes a connection even while its server is down.
            match session
                .run(async |db| store::diagnosis::server(db).await)
                .await?
                .is_read_only
            {
                true => Err(store::Error::Driver(format!(
                    "PostgreSQL at {url} is read-only, as a standby is"
                ))),
                false => Ok(session),
            }
        };
        match reach.await {
            Err(error) if !error.is_misconfiguration() => {
                if failures.is_multiple_of(30) {
                    tracing::warn!("{error}; waiting for it");
                }
                failures = failures.saturating_add(1);
                sleep(restart::delay(failures)).await;
            }
            settled => return settled,
        }
    }
}

async fn prepare(
    url: &DatabaseUrl,
    subscriptions: &[String],
    pins: &[(Destination, Option<PoolName>)],
) -> store::Result<()> {
    let check = async |db: &mut store::Connection| {
        store::schema::require(db).await?;
        store::access::require(db, "worker").await?;
        if !pins.is_empty() {
            store::definitions::pin_tasks(db, pins).await?;
        }
        store::definitions::missing_subscriptions(db, subscriptions).await
    };
    let missing = wait_for_database(url).await?.run(check).await?;
    if let Some(first) = missing.first() {
        let count = missing.len();
        tracing::warn!(
            "{count} subscription(s), such as `{first}`, get no events until you run `outboxd apply`"
        );
    }
    Ok(())
}

/// Dropping the future of `run` must not leave actors behind.
struct KillOnDrop(ActorRef<Message>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}
