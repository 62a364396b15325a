//! Consumers and projections: a program's own readers of the ledger.

pub(crate) mod batch;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use outboxd_contract::Event;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::PgPool;

use super::transaction::Transaction;
use crate::config::values;
use crate::store::consumers::{self, Kind};
use crate::store::events::Selection;

/// What a consumer's handler returns. After an error it gets the same event again, after a wait.
pub type ConsumerResult = Result<(), Box<dyn std::error::Error + Send + Sync>>;

type Handler<T> = Box<dyn Fn(T) -> BoxFuture<'static, ConsumerResult> + Send + Sync>;
type Upcaster = Box<dyn Fn(&str) -> serde_json::Result<String> + Send + Sync>;

const MAX_BATCH_SIZE: u32 = 100_000;
/// The least that an interval or a timeout may be.
const SHORTEST_SPAN: Duration = Duration::from_millis(10);

/// How a consumer's handler takes its events.
enum Style {
    Each(Handler<Event>),
    Batched(Handler<Vec<Event>>),
    Projection {
        pool: PgPool,
        apply: Handler<(Event, Transaction)>,
        clear: Handler<Transaction>,
    },
}

/// Reads the ledger in order, by a cursor of its own that starts at the first event. Give it to a
/// [`Worker`](crate::Worker).
///
/// If several workers have a consumer of the same name, one of them runs it, and another takes over
/// when that one stops or dies. A consumer never skips an event. If the handler fails, the consumer
/// stays on that event, and `outboxd consumers` shows the error.
///
/// ```no_run
/// use outboxd::{Consumer, Event, Worker};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let audit_log = Consumer::new("audit-log", async |event: Event| {
///     println!("{} did {}", event.actor_id, event.event_type);
///     Ok(())
/// });
/// let worker = Worker::from_file("outboxd.yaml")?.consumer(audit_log.events("user.*"));
/// worker.run(std::future::pending()).await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Consumer {
    pub(crate) name: String,
    pub(crate) selection: Selection,
    pub(crate) batch_size: u32,
    /// The rest between reads, or `None` if the consumer is live.
    pub(crate) interval: Option<Duration>,
    pub(crate) is_from_latest: bool,
    pub(crate) timeout: Duration,
    style: Style,
    /// By event type, and by the version that each reads.
    upcasters: HashMap<String, HashMap<i32, Upcaster>>,
}

impl Consumer {
    /// Calls `handler` with each event, at least once. After a crash, the handler gets the events
    /// since the last checkpoint again.
    pub fn new<F>(name: &str, handler: impl Fn(Event) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ConsumerResult> + Send + 'static,
    {
        let style = Style::Each(Box::new(move |event| handler(event).boxed()));
        Self::with(name, style)
    }

    /// Like [`Self::new`], but `handler` gets a batch of events at a time. After a failure, the
    /// batches shrink until only the event that fails is left.
    pub fn batched<F>(name: &str, handler: impl Fn(Vec<Event>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ConsumerResult> + Send + 'static,
    {
        let style = Style::Batched(Box::new(move |events| handler(events).boxed()));
        Self::with(name, style)
    }

    /// A consumer whose writes commit with its cursor, so that each event counts exactly once.
    ///
    /// `clear` must undo all that `apply` has written. It runs before the first event, and so at
    /// the start of each rebuild. `pool` must connect to outboxd's own database, with a role that
    /// has a consumer's rights. A handler should wait on nothing but its transaction, because the
    /// transaction is ended if it is idle for `worker.lease`.
    pub fn projection<A, C>(
        name: &str,
        pool: PgPool,
        apply: impl Fn(Event, Transaction) -> A + Send + Sync + 'static,
        clear: impl Fn(Transaction) -> C + Send + Sync + 'static,
    ) -> Self
    where
        A: Future<Output = ConsumerResult> + Send + 'static,
        C: Future<Output = ConsumerResult> + Send + 'static,
    {
        let apply = Box::new(move |(event, transaction)| apply(event, transaction).boxed());
        let clear = Box::new(move |transaction| clear(transaction).boxed());
        Self::with(name, Style::Projection { pool, apply, clear })
    }

    fn with(name: &str, style: Style) -> Self {
        Self {
            name: name.to_owned(),
            selection: Selection {
                globs: None,
                tenant: None,
            },
            batch_size: 1000,
            interval: None,
            is_from_latest: false,
            timeout: Duration::from_secs(300),
            style,
            upcasters: HashMap::new(),
        }
    }

    /// Reads only the event types that match this glob. Call it again to add another glob.
    pub fn events(mut self, glob: &str) -> Self {
        let globs = self.selection.globs.get_or_insert_default();
        globs.push(glob.to_owned());
        self
    }

    /// Reads only this tenant's events.
    pub fn tenant(mut self, tenant_id: &str) -> Self {
        self.selection.tenant = Some(tenant_id.to_owned());
        self
    }

    /// Sets the most events between two checkpoints: 1 to 100,000, and 1,000 by default. A batch
    /// also ends at 8 MiB.
    pub fn batch_size(self, batch_size: u32) -> Self {
        Self { batch_size, ..self }
    }

    /// Reads all that is new, then rests for `interval`. Without this the consumer is live: it
    /// reads each event as it commits.
    pub fn every(self, interval: Duration) -> Self {
        Self {
            interval: Some(interval),
            ..self
        }
    }

    /// If the cursor does not exist yet, starts it after the latest event.
    pub fn starting_at_latest(self) -> Self {
        Self {
            is_from_latest: true,
            ..self
        }
    }

    /// Sets how long one batch may take before it counts as a failure; 5 minutes by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Turns a payload of this type and version into one of the next version, before the handler
    /// sees it. If the next version has an upcaster too, that one runs next.
    pub fn upcast<Old: DeserializeOwned, New: Serialize>(
        mut self,
        event_type: &str,
        from_version: i32,
        upcaster: impl Fn(Old) -> New + Send + Sync + 'static,
    ) -> Self {
        let on_json = move |payload: &str| {
            let old = serde_json::from_str(payload)?;
            serde_json::to_string(&upcaster(old))
        };
        let by_version = self.upcasters.entry(event_type.to_owned()).or_default();
        by_version.insert(from_version, Box::new(on_json));
        self
    }

    pub(crate) fn kind(&self) -> Kind {
        match self.style {
            Style::Each(_) | Style::Batched(_) => Kind::Consumer,
            Style::Projection { .. } => Kind::Projection,
        }
    }

    /// The first thing that is wrong with the consumer's settings, if anything is.
    pub(crate) fn mistake(&self) -> Option<String> {
        let cause = self.check().err()?;
        Some(format!("the consumer `{}`: {cause}", self.name))
    }

    fn check(&self) -> Result<(), String> {
        values::name(&self.name)?;
        if !(1..=MAX_BATCH_SIZE).contains(&self.batch_size) {
            return Err("a batch size is from 1 to 100,000".to_owned());
        }
        let is_allowed = |span: Duration| (SHORTEST_SPAN..=values::YEAR).contains(&span);
        if !is_allowed(self.timeout) || !self.interval.is_none_or(is_allowed) {
            return Err("an interval and a timeout are from 10 ms to a year".to_owned());
        }
        Ok(())
    }
}

/// Waits until a consumer or a projection has passed an event, and returns whether it did so within
/// `timeout`.
///
/// This is how to read your own writes from a projection. Commit first, because no cursor passes an
/// event whose transaction is still open.
pub async fn wait_for_consumer(
    pool: &PgPool,
    consumer: &str,
    event_id: i64,
    timeout: Duration,
) -> sqlx::Result<bool> {
    /// Extra time for the last query, so that even a timeout of zero gets one answer.
    const QUERY_ALLOWANCE: Duration = Duration::from_millis(100);
    const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
    const LONGEST_PAUSE: Duration = Duration::from_millis(50);
    let started = Instant::now();
    let poll = async {
        loop {
            let mut connection = pool.acquire().await?;
            if consumers::has_passed(&mut connection, consumer, event_id).await? {
                return Ok(true);
            }
            // The application may need the connection during the pause.
            drop(connection);
            let Some(left) = timeout.checked_sub(started.elapsed()) else {
                return Ok(false);
            };
            let pause = (started.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            tokio::time::sleep(pause.min(left)).await;
        }
    };
    let outcome = tokio::time::timeout(timeout.saturating_add(QUERY_ALLOWANCE), poll).await;
    outcome.unwrap_or(Ok(false))
}
