//! How a program puts a worker together.

mod start;

use std::path::Path;
use std::sync::Arc;

use outboxd_contract::Handler;
use serde::de::DeserializeOwned;
pub(crate) use start::{Opened, set_up};
use tokio_util::sync::CancellationToken;

use crate::config::{self, Config, ConfigError};
use crate::ledger::consumer::Consumer;
use crate::ledger::transaction::Transaction;
use crate::policy::names::{Destination, Kind, PoolName};
use crate::runtime::Handlers;
use crate::store::definitions::Options;
use crate::task::{InTransaction, Plain, Task, TaskResult, Terms};

/// Claims dispatches and delivers them, as `outboxd run` does. Of all tasks, it claims only those that it was given.
///
/// ```no_run
/// use outboxd::{Task, TaskResult, Verdict, Worker};
///
/// #[derive(serde::Deserialize)]
/// struct Order {
///     total_cents: i64,
/// }
///
/// async fn reindex(task: Task<Order>) -> TaskResult {
///     println!("order {} comes to {}", task.event.aggregate_id, task.payload.total_cents);
///     Ok(Verdict::delivered())
/// }
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
/// Worker::from_file("outboxd.yaml")?.task("reindex", reindex).run(stop).await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Worker {
    config: Config,
    pools: Vec<String>,
    tasks: Handlers,
    consumers: Vec<Consumer>,
    sets_up: bool,
    stopping: CancellationToken,
    /// In the calls so far. They are reported together, at the start.
    mistakes: Vec<String>,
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

    /// A worker for a configuration in memory. `""` is the defaults, with the database at `DATABASE_URL`.
    pub fn from_yaml(yaml: &str) -> Result<Self, ConfigError> {
        config::parse("the configuration", yaml, &config::process_environment).map(Self::new)
    }

    pub(crate) fn new(config: Config) -> Self {
        Self {
            config,
            pools: Vec::new(),
            tasks: Handlers::new(),
            consumers: Vec::new(),
            sets_up: false,
            stopping: CancellationToken::new(),
            mistakes: Vec::new(),
        }
    }

    /// Runs this pool, and any others named so, in place of all.
    pub fn pool(mut self, name: &str) -> Self {
        self.pools.push(name.to_owned());
        self
    }

    /// Migrates and applies first, as `outboxd run --setup` does.
    pub fn setup(self) -> Self {
        Self {
            sets_up: true,
            ..self
        }
    }

    /// Has `handler` make the attempts at the task `name`. It runs at least once for each dispatch.
    ///
    /// A payload that does not deserialize as `T` makes that dispatch `dead`. A panic is a failed attempt.
    pub fn task<T, F>(
        self,
        name: &str,
        handler: impl Fn(Task<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        F: Future<Output = TaskResult> + Send + 'static,
    {
        self.add(name, |terms| Plain { terms, handler })
    }

    /// As [`Self::task`], inside the transaction that marks the dispatch `sent`: what it writes there happens exactly once.
    ///
    /// `pool` must be of outboxd's own database, with a role that has a worker's rights. Each attempt holds one of its
    /// connections, and a backlog takes them all: give each such task a pool of its own. A task that waits on another
    /// system belongs in [`Self::task`].
    pub fn transactional_task<T, F>(
        self,
        name: &str,
        pool: sqlx::PgPool,
        handler: impl Fn(Task<T>, Transaction) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        F: Future<Output = TaskResult> + Send + 'static,
    {
        self.add(name, |terms| InTransaction::new(terms, pool, handler))
    }

    fn add<T: DeserializeOwned, H: Handler>(
        mut self,
        name: &str,
        handler: impl FnOnce(Terms<T>) -> H,
    ) -> Self {
        let task = Destination::new(Kind::Task, name);
        let terms = Terms::new(
            self.config.task_timeouts.get(&task).copied(),
            &self.stopping,
        );
        self.mistakes.extend(
            config::task_name(name)
                .err()
                .map(|cause| format!("the task `{name}`: {cause}")),
        );
        if self.tasks.insert(task, Arc::new(handler(terms))).is_some() {
            self.mistakes
                .push(format!("the task `{name}` has two handlers"));
        }
        self
    }

    /// Sends new dispatches of one of this worker's tasks to a pool of your own, unless their subscription chooses a pool.
    /// The pool need not be in the configuration. The pin holds from this worker's start, until one starts without it.
    ///
    /// A task that is not pinned runs in its event's pool. Those three, the `events_*` pools, are refused here.
    pub fn pin(mut self, task: &str, pool: &str) -> Self {
        let cause = match PoolName::is_reserved(pool) {
            true => Some(
                "names that start with events_ are reserved, as an event's direction chooses among those pools; \
              leave the task unpinned to run it in its event's pool, or name a pool of your own"
                    .to_owned(),
            ),
            false => config::values::name(pool).err(),
        };
        self.mistakes.extend(
            cause.map(|cause| format!("the task `{task}` cannot be pinned to `{pool}`: {cause}")),
        );
        self.config
            .pools
            .entry(PoolName::new(pool))
            .or_insert(config::POOL_CONCURRENCY);
        self.config
            .pins
            .insert(Destination::new(Kind::Task, task), PoolName::new(pool));
        self
    }

    /// Runs this consumer or projection, whenever no other worker does. It takes one more connection.
    pub fn consumer(mut self, consumer: Consumer) -> Self {
        self.mistakes.extend(consumer.mistake());
        if self
            .consumers
            .iter()
            .any(|other| other.name == consumer.name)
        {
            self.mistakes
                .push(format!("there are two consumers named `{}`", consumer.name));
        }
        self.consumers.push(consumer);
        self
    }

    /// Works until `stop` completes, then finishes or releases what it holds within `worker.shutdown_grace`.
    /// If the database is down, it waits for it.
    ///
    /// Each attempt runs in a `tracing` span, which a `tracing-opentelemetry` layer of the program's subscriber joins
    /// to the publisher's trace. Metrics need no set-up: they follow `http.listen` and the `OTEL_*` variables.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), WorkerError> {
        let (sets_up, stopping, mut stop) =
            (self.sets_up, self.stopping.clone(), std::pin::pin!(stop));
        let worker = self.open(&[]).await?;
        if sets_up {
            tokio::select! {
            outcome = set_up(&worker.config, Options::default()) => outcome?,
            () = &mut stop => return Ok(()),
            }
        }
        let stop = async {
            stop.await;
            stopping.cancel();
        };
        worker.run(stop, std::future::pending()).await
    }
}
