//! Starting a worker, and stopping it in time.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use outboxd_contract::Handler;
use ractor::{Actor, ActorRef};
use tokio::time::{sleep, timeout};

use super::capacity::{self, PoolSettings};
use super::supervisor::{Message, Supervisor};
use super::{Context, routes};
use crate::config::{self, Config, ConfigError, DatabaseUrl, Problem};
use crate::policy::names::{Destination, Kind};
use crate::policy::restart;
use crate::store::{self, Connection};

/// Claims dispatches and delivers them, as `outboxd run` does.
///
/// ```no_run
/// use outboxd::{Attempt, Dispatch, Handler, Verdict, Worker};
///
/// struct Reindex;
///
/// impl Handler for Reindex {
///     fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
///         Box::pin(async move {
///             println!("reindexing {}", dispatch.event.aggregate_id);
///             Verdict::Delivered { result: None }
///         })
///     }
/// }
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
/// Worker::from_file("outboxd.yaml")?.handler("reindex", Reindex).run(stop).await?;
/// # Ok(()) }
/// ```
pub struct Worker {
    config: Config,
    pools: Vec<String>,
    tasks: routes::Handlers,
}

/// Why a worker could not start. Once it has, it outlasts every failure.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WorkerError {
    /// The configuration is wrong.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The login, the schema or the machine is not as needed.
    #[error("{0}")]
    Start(String),
}

impl Worker {
    /// A worker for the configuration in `file`.
    pub fn from_file(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        config::load(Some(file.as_ref())).map(Self::new)
    }

    pub(crate) fn new(config: Config) -> Self {
        Self { config, pools: Vec::new(), tasks: routes::Handlers::new() }
    }

    /// Runs this pool, and any others named so, in place of all.
    #[must_use]
    pub fn pool(mut self, name: &str) -> Self {
        self.pools.push(name.to_owned());
        self
    }

    /// Delivers the dispatches of the task `task_name` to `handler`.
    #[must_use]
    pub fn handler(mut self, task_name: &str, handler: impl Handler) -> Self {
        self.tasks.insert(Destination::new(Kind::Task, task_name), Arc::new(handler));
        self
    }

    /// Works until `stop` completes, then finishes or releases what it holds within `worker.shutdown_grace`.
    /// If the database is down, it waits for it.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), WorkerError> {
        self.run_until(stop, std::future::pending()).await
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// Fails if a pool was named that the configuration does not have.
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let unknown = self.pools.iter().filter(|name| !self.config.pools.contains_key(name.as_str()));
        let problem = |name: &String| {
            Problem::general(format!("there is no pool `{name}`; {}", config::nearest(name, self.config.pools.keys())))
        };
        ConfigError::check(unknown.map(problem).collect())
    }

    /// As [`Self::run`]; `hurry` cuts short the wait for attempts in flight.
    pub(crate) async fn run_until(
        self,
        stop: impl Future<Output = ()>,
        hurry: impl Future<Output = ()>,
    ) -> Result<(), WorkerError> {
        let subscriptions: Vec<String> = self.config.subscriptions.iter().map(|known| known.name.clone()).collect();
        let context = Arc::new(self.into_context()?);
        let mut stop = pin!(stop);
        tokio::select! {
            ready = prepare(&context.url, &subscriptions) => ready.map_err(start_error)?,
            () = &mut stop => return Ok(()),
        }

        let (supervisor, mut stopped) =
            Actor::spawn(None, Supervisor, Arc::clone(&context)).await.map_err(start_error)?;
        let supervisor = KillOnDrop(supervisor);
        let pools: Vec<&str> = context.pools.iter().map(|pool| pool.name.as_ref()).collect();
        tracing::info!("worker {} is running {}", context.name, pools.join(", "));
        tokio::select! {
            () = stop => {}
            _ = &mut stopped => return Err(start_error("the supervisor has stopped")),
        }

        // The end of the grace is kept for writing outcomes and releasing rows.
        let grace = context.settings.shutdown_grace;
        let reserve = (grace / 4).clamp(Duration::from_millis(500), Duration::from_secs(2));
        tracing::info!("stopping: attempts in flight have {:?} to finish", grace.saturating_sub(reserve));
        let _ = supervisor.0.cast(Message::Drain);
        tokio::select! {
            _ = &mut stopped => return Ok(()),
            () = sleep(grace.saturating_sub(reserve)) => {}
            () = hurry => {}
        }
        let _ = supervisor.0.cast(Message::Abandon);
        if timeout(reserve.mul_f64(0.9), stopped).await.is_err() {
            tracing::warn!("the database did not answer in time; rows still held return when their leases expire");
        }
        Ok(())
    }

    fn into_context(self) -> Result<Context, WorkerError> {
        self.check()?;
        let Self { config, pools, tasks } = self;
        let is_chosen = |pool: &str| pools.is_empty() || pools.iter().any(|chosen| chosen == pool);
        let settings = |name| PoolSettings::new(&config, name, config.endpoints.keys().chain(tasks.keys()));
        let mut pools: Vec<PoolSettings> =
            config.pools.keys().filter(|pool| is_chosen(pool.as_ref())).map(settings).collect();
        let keep_alive = outboxd_http::KeepAlive::new(capacity::fit_to_file_limit(&mut pools));
        let host = nix::unistd::gethostname().unwrap_or_default();
        Ok(Context {
            // In containers, host name and process id repeat.
            name: format!("{}-{}-{:06x}", host.to_string_lossy(), std::process::id(), fastrand::u32(..1 << 24)),
            url: config.database.url()?.clone(),
            listen_url: config.database.listen_url.clone(),
            settings: config.worker,
            pools,
            routes: routes::build(&config, tasks, &keep_alive)
                .map_err(|error| start_error(format!("no HTTP client: {error}")))?,
        })
    }
}

fn start_error(cause: impl ToString) -> WorkerError {
    WorkerError::Start(cause.to_string())
}

/// Connects, waiting for as long as the database is down. A wrong login fails at once.
pub(crate) async fn wait_for_database(url: &DatabaseUrl) -> store::Result<Connection> {
    let mut failures: u32 = 0;
    loop {
        match store::connect(url, "start").await {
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

async fn prepare(url: &DatabaseUrl, subscriptions: &[String]) -> store::Result<()> {
    let mut connection = wait_for_database(url).await?;
    store::schema::require(&mut connection).await?;
    let missing = store::definitions::missing_subscriptions(&mut connection, subscriptions).await?;
    if let Some(first) = missing.first() {
        let count = missing.len();
        tracing::warn!("{count} subscription(s), such as `{first}`, get no events until you run `outboxd apply`");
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
