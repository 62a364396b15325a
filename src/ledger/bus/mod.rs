//! One handle for an application's publishing and listening, over PostgreSQL or, for its unit tests, over memory.

mod admission;
mod memory;
mod routing;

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
use crate::config::{self, ConfigError};
use crate::store::dispatches;
use crate::store::events::{self, Selection};

/// A subscriber that finds nothing looks again at doubling intervals between these.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const PAGE: i32 = 1000;

/// Publishes events, and tells of them. Code that takes a `Bus` can be tested without a database.
///
/// ```
/// use outboxd::{Bus, NewEvent};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let bus = Bus::in_memory("subscriptions: [{name: invoices, events: order.*, task: invoice}]")?;
/// let event_id = bus.publish(NewEvent::new("order.created", "order", 42, serde_json::json!({}))).await?;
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

/// Where an event was sent: a row of `outbox_dispatches`, in short.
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
    /// Of an ordered subscription.
    pub ordering_key: Option<String>,
}

impl Bus {
    /// The real one.
    pub fn new(pool: PgPool) -> Self {
        Self(Backend::Postgres(pool))
    }

    /// One that checks, routes and records events as a database with this configuration would, and delivers nothing.
    /// Secrets need not be set.
    pub fn in_memory(yaml: &str) -> Result<Self, ConfigError> {
        Ok(Self(Backend::Memory(Arc::new(Memory::new(
            config::parse_without_secrets(yaml)?.0,
        )?))))
    }

    /// The same, for a configuration file and the event types beside it.
    pub fn in_memory_from_file(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Ok(Self(Backend::Memory(Arc::new(Memory::new(
            config::load_without_secrets(Some(file.as_ref()))?.0,
        )?))))
    }

    /// As [`publish`], in a transaction of its own.
    pub async fn publish(&self, event: NewEvent) -> sqlx::Result<i64> {
        match &self.0 {
            Backend::Postgres(pool) => publish(&mut *pool.acquire().await?, event).await,
            Backend::Memory(memory) => memory.publish(into_arguments(event)?),
        }
    }

    /// As [`publish`]. In memory the event is recorded at once, whatever becomes of the transaction.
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
            Backend::Postgres(pool) => events::settled(&mut *pool.acquire().await?).await?,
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
            in_hand: VecDeque::new(),
        })
    }

    /// What was published after an event, in order, as `read_events` gives it. A page also ends at 8 MiB.
    pub async fn events(&self, after_event_id: i64, max_count: u32) -> sqlx::Result<Vec<Event>> {
        let limit = i32::try_from(max_count).unwrap_or(i32::MAX);
        let mut events = self
            .read(
                after_event_id,
                limit,
                &Selection {
                    globs: None,
                    tenant: None,
                },
            )
            .await?
            .0;
        events.truncate(max_count as usize);
        Ok(events)
    }

    /// An event's dispatches, in the order that they were made.
    pub async fn dispatches(&self, event_id: i64) -> sqlx::Result<Vec<Routed>> {
        let pool = match &self.0 {
            Backend::Postgres(pool) => pool,
            Backend::Memory(memory) => return Ok(memory.dispatches(event_id)),
        };
        let rows = dispatches::routes(&mut *pool.acquire().await?, event_id)
            .await?
            .into_iter();
        let routed = |(subscription, destination, pool, status, ordering_key)| Routed {
            subscription,
            destination,
            pool,
            status,
            ordering_key,
        };
        Ok(rows.map(routed).collect())
    }

    /// Also gives the last event that it looked at.
    async fn read(
        &self,
        after: i64,
        limit: i32,
        selection: &Selection,
    ) -> sqlx::Result<(Vec<Event>, i64)> {
        match &self.0 {
            Backend::Postgres(pool) => {
                let mut connection = pool.acquire().await?;
                let through = events::plan_batch(&mut connection, after, limit, selection)
                    .await?
                    .through_id;
                Ok((
                    events::read_batch(&mut connection, after, through, selection).await?,
                    through,
                ))
            }
            Backend::Memory(memory) => Ok(memory.read(after, limit as usize, selection)),
        }
    }
}

/// Committed events, in order and at most once: it stores no cursor, so it misses what is published while the
/// program is down. That suits caches and metrics. What must not be missed needs a [`Consumer`](crate::Consumer).
pub struct Subscriber {
    bus: Bus,
    selection: Selection,
    after: i64,
    in_hand: VecDeque<Event>,
}

impl Subscriber {
    /// Waits for the next event. It looks at least every 100 ms. After an error, or if this future is dropped,
    /// the next call goes on from the same place.
    pub async fn next(&mut self) -> sqlx::Result<Event> {
        let mut pause = SHORTEST_PAUSE;
        loop {
            if let Some(event) = self.in_hand.pop_front() {
                return Ok(event);
            }
            let (events, through) = self.bus.read(self.after, PAGE, &self.selection).await?;
            let is_far_behind = through - self.after >= i64::from(PAGE);
            (self.in_hand, self.after) = (events.into(), through);
            if self.in_hand.is_empty() && !is_far_behind {
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
}
