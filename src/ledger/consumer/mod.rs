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
use crate::store::consumers;
use crate::store::events::Selection;

/// What a consumer's handler returns. After an error it gets the same event again, after a wait.
pub type ConsumerResult = Result<(), Box<dyn std::error::Error + Send + Sync>>;

type Handler<T> = Box<dyn Fn(T) -> BoxFuture<'static, ConsumerResult> + Send + Sync>;
type Upcaster = Box<dyn Fn(&str) -> serde_json::Result<String> + Send + Sync>;

const MAX_BATCH_SIZE: u32 = 100_000;
const SHORTEST_SPAN: Duration = Duration::from_millis(10);

enum Style {
    Each(Handler<Event>),
    Batched(Handler<Vec<Event>>),
    Projection {
        pool: PgPool,
        apply: Handler<(Event, Transaction)>,
        clear: Handler<Transaction>,
    },
}

/// Reads the ledger in order, by a cursor of its own that starts at the first event. Give it to a [`Worker`](crate::Worker).
///
/// Of all workers that have a consumer of one name, one runs it, and another takes over when that one stops or dies.
/// It never skips: if the handler fails, the consumer stays on that event, and `outboxd consumers` shows the error.
///
/// ```no_run
/// use outboxd::{Consumer, Event, Worker};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let audit_log = Consumer::new("audit-log", async |event: Event| {
///     println!("{} did {}", event.actor_id, event.event_type);
///     Ok(())
/// });
/// Worker::from_file("outboxd.yaml")?.consumer(audit_log.events("user.*")).run(std::future::pending()).await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Consumer {
    pub(crate) name: String,
    pub(crate) selection: Selection,
    pub(crate) batch_size: u32,
    /// `None` if it is live.
    pub(crate) interval: Option<Duration>,
    pub(crate) is_from_latest: bool,
    pub(crate) timeout: Duration,
    style: Style,
    /// By event type, and by the version that each reads.
    upcasters: HashMap<String, HashMap<i32, Upcaster>>,
}

impl Consumer {
    /// Calls `handler` with each event, at least once: after a crash, it gets the events since the last checkpoint again.
    pub fn new<F>(name: &str, handler: impl Fn(Event) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ConsumerResult> + Send + 'static,
    {
        Self::with(
            name,
            Style::Each(Box::new(move |event| handler(event).boxed())),
        )
    }

    /// The same, with a batch at a time. After a failure, batches shrink until one event is left to blame.
    pub fn batched<F>(name: &str, handler: impl Fn(Vec<Event>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ConsumerResult> + Send + 'static,
    {
        Self::with(
            name,
            Style::Batched(Box::new(move |events| handler(events).boxed())),
        )
    }

    /// A consumer whose writes commit with its cursor, so that each event counts exactly once.
    ///
    /// `clear` must undo all that `apply` has written. It runs before the first event, and so at the start of each
    /// rebuild. `pool` must be of outboxd's own database, with a role that has a consumer's rights. A handler should
    /// wait on nothing but its transaction, which is ended if it lies idle for `worker.lease`.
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
        Self::with(
            name,
            Style::Projection {
                pool,
                apply,
                clear: Box::new(move |transaction| clear(transaction).boxed()),
            },
        )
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

    /// Reads only the types that match this glob, or any other given so.
    pub fn events(mut self, glob: &str) -> Self {
        self.selection
            .globs
            .get_or_insert_default()
            .push(glob.to_owned());
        self
    }

    /// Reads only this tenant's events.
    pub fn tenant(mut self, tenant_id: &str) -> Self {
        self.selection.tenant = Some(tenant_id.to_owned());
        self
    }

    /// The most events between two checkpoints: 1 to 100,000, and 1,000 by default. A batch also ends at 8 MiB.
    pub fn batch_size(self, batch_size: u32) -> Self {
        Self { batch_size, ..self }
    }

    /// Reads all that is new, then rests for `interval`. Without this it is live: it reads each event as it commits.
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

    /// How long one batch may take before it counts as a failure; 5 minutes by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Turns a payload of this type and version into one of the next version, before the handler sees it. Upcasters chain.
    pub fn upcast<Old: DeserializeOwned, New: Serialize>(
        mut self,
        event_type: &str,
        from_version: i32,
        upcaster: impl Fn(Old) -> New + Send + Sync + 'static,
    ) -> Self {
        let upcaster =
            move |payload: &str| serde_json::to_string(&upcaster(serde_json::from_str(payload)?));
        self.upcasters
            .entry(event_type.to_owned())
            .or_default()
            .insert(from_version, Box::new(upcaster));
        self
    }

    pub(crate) fn kind(&self) -> &'static str {
        if matches!(self.style, Style::Projection { .. }) {
            "projection"
        } else {
            "consumer"
        }
    }

    pub(crate) fn mistake(&self) -> Option<String> {
        let cause = match values::name(&self.name) {
            Err(cause) => cause,
            _ if !(1..=MAX_BATCH_SIZE).contains(&self.batch_size) => {
                "a batch size is from 1 to 100,000".to_owned()
            }
            _ if !self
                .interval
                .iter()
                .chain([&self.timeout])
                .all(|span| (SHORTEST_SPAN..=values::YEAR).contains(span)) =>
            {
                "an interval and a timeout are from 10 ms to a year".to_owned()
            }
            _ => return None,
        };
        Some(format!("the consumer `{}`: {cause}", self.name))
    }
}

/// Waits until a consumer or a projection has passed an event, and says whether it did so within `timeout`.
///
/// This is how to read your own writes from a projection. Commit first: no cursor passes an open transaction's event.
pub async fn wait_for_consumer(
    pool: &PgPool,
    consumer: &str,
    event_id: i64,
    timeout: Duration,
) -> sqlx::Result<bool> {
    /// So that even a timeout of nothing gets one answer.
    const SHORTEST_WAIT: Duration = Duration::from_millis(100);
    let started = Instant::now();
    let poll = async {
        while !consumers::has_passed(&mut *pool.acquire().await?, consumer, event_id).await? {
            let Some(left) = timeout.checked_sub(started.elapsed()) else {
                return Ok(false);
            };
            let pause =
                (started.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(50));
            tokio::time::sleep(pause.min(left)).await;
        }
        Ok(true)
    };
    tokio::time::timeout(timeout.saturating_add(SHORTEST_WAIT), poll)
        .await
        .unwrap_or(Ok(false))
}
