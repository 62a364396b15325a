//! One handle for an application's publishing and listening. It works over PostgreSQL or, for the
//! application's unit tests, over memory.

mod admission;
mod draft;
mod jsonb;
mod memory;
mod routing;
mod uid;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use memory::Memory;
use outboxd_client::NewEvent;
use outboxd_client::internal::into_arguments;
use outboxd_contract::Event;
use sqlx::{PgConnection, PgPool};

use super::publish::publish;
use crate::config::{self, Config, ConfigError};
use crate::store::dispatches;
use crate::store::events::{self, Selection};

/// A subscriber that finds nothing looks again at doubling intervals between these.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How many events a subscriber reads at a time.
const PAGE_EVENTS: i32 = 1000;

/// Publishes events and listens for them. Code that takes a `Bus` can be tested without a database.
///
/// ```
/// use outboxd::{Bus, NewEvent};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let bus = Bus::in_memory("subscriptions: [{name: invoices, events: order.*, task: invoice}]")?;
/// let event = NewEvent::new("order.created", "order", 42, serde_json::json!({}));
/// let event_id = bus.publish(event).await?;
/// assert_eq!(bus.events(0, 10).await?[0].aggregate_id, "42");
/// assert_eq!(bus.dispatches(event_id).await?[0].destination, "task:invoice");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Bus(Backend);

#[derive(Clone)]
enum Backend {
    Postgres(PgPool),
    Memory(Arc<Memory>),
}

/// The result of one read of the ledger.
struct Page {
    events: Vec<Event>,
    /// The id of the last event that the read looked at, whether or not it was selected.
    through: i64,
}

/// Where an event was sent: the main columns of a row of `outbox_dispatches`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Routed {
    /// `None` for a task or a flow that was started with the event.
    pub subscription: Option<String>,
    /// Such as `webhook:billing`.
    pub destination: String,
    /// The pool that delivers it.
    pub pool: String,
    /// In memory nothing is delivered, so it stays `queued` or `held`.
    pub status: String,
    /// Only the dispatch of an ordered subscription has one.
    pub ordering_key: Option<String>,
}

impl Bus {
    /// A bus over a database that has outboxd's schema.
    pub fn new(pool: PgPool) -> Self {
        Self(Backend::Postgres(pool))
    }

    /// A bus that checks, routes and records events as a database with this configuration would,
    /// and delivers nothing. Secrets need not be set.
    ///
    /// Unlike a database, it leaves no gaps between event ids, never forgets an idempotency key,
    /// and refuses JSON that is nested more than 256 deep.
    pub fn in_memory(yaml: &str) -> Result<Self, ConfigError> {
        let (config, _) = config::parse_without_secrets(yaml)?;
        Self::from_config(config)
    }

    /// As [`Bus::in_memory`], for a configuration file and the event types beside it.
    pub fn in_memory_from_file(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let (config, _) = config::load_without_secrets(Some(file.as_ref()))?;
        Self::from_config(config)
    }

    fn from_config(config: Config) -> Result<Self, ConfigError> {
        let memory = Memory::new(config)?;
        Ok(Self(Backend::Memory(Arc::new(memory))))
    }

    /// As [`publish`], in a transaction of its own.
    pub async fn publish(&self, event: NewEvent) -> sqlx::Result<i64> {
        match &self.0 {
            Backend::Postgres(pool) => {
                let mut connection = pool.acquire().await?;
                publish(&mut connection, event).await
            }
            Backend::Memory(memory) => memory.publish(&into_arguments(event)?),
        }
    }

    /// As [`publish`]. In memory, the event is recorded at once, whatever becomes of the
    /// transaction.
    pub async fn publish_in(
        &self,
        transaction: &mut PgConnection,
        event: NewEvent,
    ) -> sqlx::Result<i64> {
        match &self.0 {
            Backend::Postgres(_) => publish(transaction, event).await,
            Backend::Memory(_) => self.publish(event).await,
        }
    }

    /// The events from now on whose type matches `glob`, whichever process publishes them.
    pub async fn subscribe(&self, glob: &str) -> sqlx::Result<Subscriber> {
        let after = match &self.0 {
            Backend::Postgres(pool) => {
                let mut connection = pool.acquire().await?;
                events::settled(&mut connection).await?
            }
            Backend::Memory(memory) => memory.last_event_id(),
        };
        let selection = Selection {
            globs: Some(vec![glob.to_owned()]),
            tenant: None,
        };
        Ok(Subscriber {
            bus: self.clone(),
            selection,
            after,
            unread: VecDeque::new(),
        })
    }

    /// The events that follow `after_event_id`, in order, as `read_events` gives them. A page also
    /// ends at 8 MiB.
    pub async fn events(&self, after_event_id: i64, max_count: u32) -> sqlx::Result<Vec<Event>> {
        let limit = i32::try_from(max_count).unwrap_or(i32::MAX);
        let everything = Selection {
            globs: None,
            tenant: None,
        };
        let mut page = self.read(after_event_id, limit, &everything).await?;
        // The database gives one event even for a limit of 0.
        page.events.truncate(max_count as usize);
        Ok(page.events)
    }

    /// An event's dispatches, in the order that they were made.
    pub async fn dispatches(&self, event_id: i64) -> sqlx::Result<Vec<Routed>> {
        let pool = match &self.0 {
            Backend::Postgres(pool) => pool,
            Backend::Memory(memory) => return Ok(memory.dispatches(event_id)),
        };
        let mut connection = pool.acquire().await?;
        let rows = dispatches::list_routes(&mut connection, event_id).await?;
        let routed = |row: dispatches::Route| Routed {
            subscription: row.subscription,
            destination: row.destination,
            pool: row.pool,
            status: row.status,
            ordering_key: row.ordering_key,
        };
        Ok(rows.into_iter().map(routed).collect())
    }

    async fn read(&self, after: i64, limit: i32, selection: &Selection) -> sqlx::Result<Page> {
        let pool = match &self.0 {
            Backend::Postgres(pool) => pool,
            Backend::Memory(memory) => return Ok(memory.read(after, limit as usize, selection)),
        };
        let mut connection = pool.acquire().await?;
        let extent = events::plan_batch(&mut connection, after, limit, selection).await?;
        let through = extent.through_id;
        let events = events::read_batch(&mut connection, after, through, selection).await?;
        Ok(Page { events, through })
    }
}

/// Gives committed events, in order and at most once.
///
/// It stores no cursor, so it misses what is published while the program is down. That suits caches
/// and metrics. What must not be missed needs a [`Consumer`](crate::Consumer).
pub struct Subscriber {
    bus: Bus,
    selection: Selection,
    /// The id of the last event that a read has looked at.
    after: i64,
    /// The events that have been read from the ledger, and not yet given to the caller.
    unread: VecDeque<Event>,
}

impl Subscriber {
    /// Waits for the next event, and looks for one at least every 100 ms. After an error, or if
    /// this future is dropped, the next call goes on from the same place.
    pub async fn next(&mut self) -> sqlx::Result<Event> {
        let mut pause = SHORTEST_PAUSE;
        loop {
            if let Some(event) = self.unread.pop_front() {
                return Ok(event);
            }
            let page = self
                .bus
                .read(self.after, PAGE_EVENTS, &self.selection)
                .await?;
            let is_far_behind = page.through - self.after >= i64::from(PAGE_EVENTS);
            self.unread = page.events.into();
            self.after = page.through;
            if self.unread.is_empty() && !is_far_behind {
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
}
