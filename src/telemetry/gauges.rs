//! Metrics that are read from the database. They describe the fleet, so every worker reports the same.

use std::sync::{Mutex, MutexGuard, PoisonError};

use opentelemetry::KeyValue;
use opentelemetry::metrics::Meter;

pub(crate) struct Reading {
    pub(crate) pools: Vec<PoolReading>,
    pub(crate) consumers: Vec<ConsumerReading>,
    pub(crate) last_event_id: i64,
    pub(crate) ledger_bytes: i64,
    pub(crate) oldest_snapshot_seconds: f64,
    pub(crate) sees_every_snapshot: bool,
    pub(crate) disabled_destinations: i64,
}

#[derive(serde::Serialize, utoipa::ToSchema)]
#[schema(as = Pool)]
pub(crate) struct PoolReading {
    #[serde(rename = "pool")]
    pub(crate) name: String,
    pub(crate) due: i64,
    pub(crate) suspended: i64,
    pub(crate) oldest_due_seconds: f64,
    pub(crate) dead: i64,
    pub(crate) held: i64,
    pub(crate) open_breakers: i64,
    pub(crate) workers: i64,
    #[serde(rename = "paused")]
    pub(crate) is_paused: bool,
}

pub(crate) struct ConsumerReading {
    pub(crate) name: String,
    pub(crate) lag_events: i64,
    pub(crate) lag_seconds: f64,
    pub(crate) stalled_seconds: f64,
}

/// The outer `None` is a process that has never looked; the inner, a database that did not answer.
static LATEST: Mutex<Option<Option<Reading>>> = Mutex::new(None);

fn latest() -> MutexGuard<'static, Option<Option<Reading>>> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// With `None`, the gauges go missing: an old value would pass for a current one.
pub(crate) fn set(reading: Option<Reading>) {
    *latest() = Some(reading);
}

/// A name, a unit, a description, and where the value is.
type Gauge<T> = (&'static str, &'static str, &'static str, fn(&T) -> f64);

const OF_POOLS: [Gauge<PoolReading>; 8] = [
    (
        "outboxd.pool.due",
        "",
        "Dispatches that are due and could be claimed",
        |pool| pool.due as f64,
    ),
    (
        "outboxd.pool.suspended",
        "",
        "Due dispatches that are paused, disabled or throttled",
        |pool| pool.suspended as f64,
    ),
    (
        "outboxd.pool.oldest_due_age",
        "s",
        "How long the oldest claimable or throttled dispatch has been due",
        |pool| pool.oldest_due_seconds,
    ),
    ("outboxd.pool.dead", "", "Dead dispatches", |pool| {
        pool.dead as f64
    }),
    (
        "outboxd.pool.held",
        "",
        "Held dispatches, such as those past max_fanout",
        |pool| pool.held as f64,
    ),
    (
        "outboxd.pool.open_breakers",
        "",
        "Destinations whose breaker is open on any worker",
        |pool| pool.open_breakers as f64,
    ),
    ("outboxd.pool.workers", "", "Live workers", |pool| {
        pool.workers as f64
    }),
    (
        "outboxd.pool.paused",
        "",
        "1 if the pool is paused",
        |pool| pool.is_paused.into(),
    ),
];

const OF_CONSUMERS: [Gauge<ConsumerReading>; 3] = [
    (
        "outboxd.consumer.lag",
        "",
        "Events after the consumer's cursor",
        |consumer| consumer.lag_events as f64,
    ),
    (
        "outboxd.consumer.lag_age",
        "s",
        "The age of the first of those events",
        |consumer| consumer.lag_seconds,
    ),
    (
        "outboxd.consumer.stalled",
        "s",
        "How long the cursor has stood still with events to read",
        |consumer| consumer.stalled_seconds,
    ),
];

const OF_THE_DATABASE: [Gauge<Reading>; 4] = [
    (
        "outboxd.ledger.size",
        "By",
        "The events table with its indexes",
        |all| all.ledger_bytes as f64,
    ),
    (
        "outboxd.destinations.disabled",
        "",
        "Destinations that wait for `outboxd resume`",
        |all| all.disabled_destinations as f64,
    ),
    (
        "outboxd.database.oldest_snapshot_age",
        "s",
        "The oldest transaction that holds vacuum back",
        |all| all.oldest_snapshot_seconds,
    ),
    (
        "outboxd.database.snapshot_grant_missing",
        "",
        "1 if the worker's role lacks pg_read_all_stats, so that the oldest snapshot is only that of its own role",
        |all| (!all.sees_every_snapshot).into(),
    ),
];

pub(super) fn register(meter: &Meter) {
    let gauge = |name, unit, help| {
        meter
            .f64_observable_gauge(name)
            .with_unit(unit)
            .with_description(help)
    };
    for (name, unit, help, value) in OF_POOLS {
        let gauge = gauge(name, unit, help).with_callback(move |gauge| {
            for pool in latest().iter().flatten().flat_map(|reading| &reading.pools) {
                gauge.observe(value(pool), &[KeyValue::new("pool", pool.name.clone())]);
            }
        });
        gauge.build();
    }
    for (name, unit, help, value) in OF_CONSUMERS {
        let gauge = gauge(name, unit, help).with_callback(move |gauge| {
            for consumer in latest()
                .iter()
                .flatten()
                .flat_map(|reading| &reading.consumers)
            {
                gauge.observe(
                    value(consumer),
                    &[KeyValue::new("consumer", consumer.name.clone())],
                );
            }
        });
        gauge.build();
    }
    for (name, unit, help, value) in OF_THE_DATABASE {
        let gauge = gauge(name, unit, help);
        gauge
            .with_callback(move |gauge| {
                latest()
                    .iter()
                    .flatten()
                    .for_each(|all| gauge.observe(value(all), &[]))
            })
            .build();
    }
    gauge(
        "outboxd.database.up",
        "",
        "1 if the database gave its gauges when it was last asked",
    )
    .with_callback(|gauge| {
        latest()
            .iter()
            .for_each(|reading| gauge.observe(reading.is_some().into(), &[]))
    })
    .build();
    meter
        .u64_observable_counter("outboxd.ledger.appended")
        .with_description("Event ids drawn by all publishers, those rolled back included")
        .with_callback(|counter| {
            latest()
                .iter()
                .flatten()
                .for_each(|all| counter.observe(all.last_event_id as u64, &[]))
        })
        .build();
}
