//! How a program puts a worker together.

pub(crate) mod set_up;
mod start;

use std::path::Path;
use std::sync::Arc;

use outboxd_contract::Handler;
use serde::de::DeserializeOwned;
pub(crate) use start::Opened;
use tokio_util::sync::CancellationToken;

use crate::config::{self, Config, ConfigError};
use crate::ledger::consumer::Consumer;
use crate::ledger::transaction::Transaction;
use crate::policy::names::{Destination, Kind, PoolName};
use crate::runtime::Handlers;
use crate::task::{InTransaction, Plain, Runner, Task, TaskResult};

/// Claims dispatches and delivers them, as `outboxd run` does. It claims a task's dispatches only
/// if it was given a handler for that task.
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
    /// The pools to run. If there are none, the worker runs all.
    pools: Vec<String>,
    tasks: Handlers,
    consumers: Vec<Consumer>,
    sets_up: bool,
    /// Cancelled when the worker begins to stop, which tells the tasks in flight.
    stopping: CancellationToken,
    /// The mistakes in the calls so far. They are reported together when the worker starts.
    mistakes: Vec<String>,
}

/// Why a worker could not start. Once a worker has started, only a bug in its supervisor can stop
/// it with an error.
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

    /// A worker for a configuration in memory. `""` gives the defaults, with the database at
    /// `DATABASE_URL`.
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

    /// Runs only this pool, in place of all pools. Call it again to add another.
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

    /// Sets the handler of the task `name`. The handler runs at least once for each dispatch.
    ///
    /// A payload that does not deserialize as `T` makes that dispatch `dead`. A panic is a failed
    /// attempt.
    pub fn task<T, F>(
        self,
        name: &str,
        handler: impl Fn(Task<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        F: Future<Output = TaskResult> + Send + 'static,
    {
        self.add(name, |runner| Plain { runner, handler })
    }

    /// Like [`Self::task`], but the handler runs inside the transaction that marks the dispatch
    /// `sent`. What it writes in that transaction happens exactly once.
    ///
    /// `pool` must connect to outboxd's own database, with a role that has a worker's rights. Each
    /// attempt holds one of its connections, and a backlog takes them all, so give each such task a
    /// pool of its own. A task that waits on another system belongs in [`Self::task`].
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
        self.add(name, |runner| InTransaction::new(runner, pool, handler))
    }

    fn add<T: DeserializeOwned + Send + 'static, H: Handler>(
        mut self,
        name: &str,
        make_handler: impl FnOnce(Runner<T>) -> H,
    ) -> Self {
        if let Err(cause) = config::task_name(name) {
            self.mistakes.push(format!("the task `{name}`: {cause}"));
        }
        let task = Destination::new(Kind::Task, name);
        let timeout = self.config.task_timeouts.get(&task).copied();
        let handler = make_handler(Runner::new(timeout, &self.stopping));
        let replaced = self.tasks.insert(task, Arc::new(handler));
        if replaced.is_some() {
            let mistake = format!("the task `{name}` has two handlers");
            self.mistakes.push(mistake);
        }
        self
    }

    /// Sends new dispatches of one of this worker's tasks to a pool of your own, unless their
    /// subscription chooses a pool. The pool need not be in the configuration. The pin holds from
    /// this worker's start until a worker starts that has the task and no pin for it.
    ///
    /// A task that is not pinned runs in its event's pool, which is one of the three `events_*`
    /// pools. A task cannot be pinned to those.
    pub fn pin(mut self, task: &str, pool: &str) -> Self {
        if let Err(cause) = check_own_pool(pool) {
            let mistake = format!("the task `{task}` cannot be pinned to `{pool}`: {cause}");
            self.mistakes.push(mistake);
        }
        let pool = PoolName::new(pool);
        self.config.pools.entry(pool.clone()).or_default();
        let task = Destination::new(Kind::Task, task);
        self.config.pins.insert(task, pool);
        self
    }

    /// Runs this consumer or projection whenever no other worker does. It takes one more
    /// connection.
    pub fn consumer(mut self, consumer: Consumer) -> Self {
        self.mistakes.extend(consumer.mistake());
        let name = &consumer.name;
        if self.consumers.iter().any(|other| other.name == *name) {
            let mistake = format!("there are two consumers named `{name}`");
            self.mistakes.push(mistake);
        }
        self.consumers.push(consumer);
        self
    }

    /// Works until `stop` completes, then finishes or releases what it holds within
    /// `worker.shutdown_grace`. If the database is down, the worker waits for it.
    ///
    /// Each attempt runs in a `tracing` span. If the program's subscriber has a
    /// `tracing-opentelemetry` layer, the span joins the publisher's trace. Metrics need no set-up:
    /// they follow `http.listen` and the `OTEL_*` variables.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), WorkerError> {
        let sets_up = self.sets_up;
        let stopping = self.stopping.clone();
        let mut stop = std::pin::pin!(stop);
        let worker = self.open(&[]).await?;
        let mut unapplied = None;
        if sets_up {
            tokio::select! {
                outcome = set_up::for_worker(&worker) => unapplied = outcome?,
                () = &mut stop => return Ok(()),
            }
        }
        let stop = async {
            tokio::select! {
                () = stop => {}
                never = set_up::apply_later(unapplied) => match never {},
            }
            stopping.cancel();
        };
        worker.run(stop, std::future::pending()).await
    }
}

/// Checks the name of a pool that a task is pinned to.
fn check_own_pool(pool: &str) -> Result<(), String> {
    const RESERVED: &str = "names that start with events_ are reserved, as an event's direction \
                            chooses among those pools; leave the task unpinned to run it in its \
                            event's pool, or name a pool of your own";
    if PoolName::is_reserved(pool) {
        return Err(RESERVED.to_owned());
    }
    config::values::name(pool)?;
    Ok(())
}
