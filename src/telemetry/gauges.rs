//! Metrics that are read when they are collected. Nearly all come from the database and describe
//! the fleet, so every worker reports the same values for them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, Meter};

/// Everything that one look at the database finds.
pub(crate) struct Reading {
    pub(crate) pools: Vec<PoolReading>,
    pub(crate) consumers: Vec<ConsumerReading>,
    pub(crate) last_event_id: i64,
    pub(crate) ledger_bytes: i64,
    pub(crate) oldest_snapshot_seconds: f64,
    pub(crate) sees_every_snapshot: bool,
    pub(crate) disabled_destinations: i64,
}

// The API also returns this, as `Pool`. A doc comment would become its description there.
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
    /// How many destinations have due dispatches that do not move, although there is room for them.
    pub(crate) stalled: i64,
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

enum Latest {
    /// This process has not asked the database.
    NotAsked,
    /// The database did not answer when it was last asked.
    NoAnswer,
    Read(Reading),
}

static LATEST: Mutex<Latest> = Mutex::new(Latest::NotAsked);
static FAILING_ACTORS: AtomicUsize = AtomicUsize::new(0);

fn latest() -> MutexGuard<'static, Latest> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Replaces the gauges' values. `None` means that the database did not answer. The gauges then go
/// missing, because an old value would pass for a current one.
pub(crate) fn set(reading: Option<Reading>) {
    *latest() = reading.map_or(Latest::NoAnswer, Latest::Read);
}

/// Sets how many of this worker's actors keep failing.
pub(crate) fn set_failing_actors(count: usize) {
    FAILING_ACTORS.store(count, Ordering::Relaxed);
}

/// A gauge whose value is found in a `T`.
struct Gauge<T> {
    name: &'static str,
    unit: &'static str,
    help: &'static str,
    value: fn(&T) -> f64,
}

const OF_POOLS: [Gauge<PoolReading>; 9] = [
    Gauge {
        name: "outboxd.pool.due",
        unit: "",
        help: "Dispatches that are due and could be claimed",
        value: |pool| pool.due as f64,
    },
    Gauge {
        name: "outboxd.pool.suspended",
        unit: "",
        help: "Due dispatches that are paused, disabled or throttled",
        value: |pool| pool.suspended as f64,
    },
    Gauge {
        name: "outboxd.pool.oldest_due_age",
        unit: "s",
        help: "How long the oldest claimable or throttled dispatch has been due",
        value: |pool| pool.oldest_due_seconds,
    },
    Gauge {
        name: "outboxd.pool.dead",
        unit: "",
        help: "Dead dispatches",
        value: |pool| pool.dead as f64,
    },
    Gauge {
        name: "outboxd.pool.held",
        unit: "",
        help: "Held dispatches, such as those past max_fanout",
        value: |pool| pool.held as f64,
    },
    Gauge {
        name: "outboxd.pool.open_breakers",
        unit: "",
        help: "Destinations whose breaker is open on any worker",
        value: |pool| pool.open_breakers as f64,
    },
    Gauge {
        name: "outboxd.pool.stalled",
        unit: "",
        help: "Destinations whose due dispatches do not move, although there is room for them",
        value: |pool| pool.stalled as f64,
    },
    Gauge {
        name: "outboxd.pool.workers",
        unit: "",
        help: "Live workers",
        value: |pool| pool.workers as f64,
    },
    Gauge {
        name: "outboxd.pool.paused",
        unit: "",
        help: "1 if the pool is paused",
        value: |pool| pool.is_paused.into(),
    },
];

const OF_CONSUMERS: [Gauge<ConsumerReading>; 3] = [
    Gauge {
        name: "outboxd.consumer.lag",
        unit: "",
        help: "Events after the consumer's cursor",
        value: |consumer| consumer.lag_events as f64,
    },
    Gauge {
        name: "outboxd.consumer.lag_age",
        unit: "s",
        help: "The age of the first of those events",
        value: |consumer| consumer.lag_seconds,
    },
    Gauge {
        name: "outboxd.consumer.stalled",
        unit: "s",
        help: "How long the cursor has stood still with events to read",
        value: |consumer| consumer.stalled_seconds,
    },
];

const OF_THE_DATABASE: [Gauge<Reading>; 4] = [
    Gauge {
        name: "outboxd.ledger.size",
        unit: "By",
        help: "The events table with its indexes",
        value: |reading| reading.ledger_bytes as f64,
    },
    Gauge {
        name: "outboxd.destinations.disabled",
        unit: "",
        help: "Destinations that wait for `outboxd resume`",
        value: |reading| reading.disabled_destinations as f64,
    },
    Gauge {
        name: "outboxd.database.oldest_snapshot_age",
        unit: "s",
        help: "The oldest transaction that holds vacuum back",
        value: |reading| reading.oldest_snapshot_seconds,
    },
    Gauge {
        name: "outboxd.database.snapshot_grant_missing",
        unit: "",
        help: "1 if the worker's role lacks pg_read_all_stats, so that the oldest snapshot \
               is only that of its own role",
        value: |reading| (!reading.sees_every_snapshot).into(),
    },
];

pub(super) fn register(meter: &Meter) {
    for gauge in OF_POOLS {
        let value = gauge.value;
        register_gauge(meter, &gauge, move |reading, instrument| {
            for pool in &reading.pools {
                let labels = [KeyValue::new("pool", pool.name.clone())];
                instrument.observe(value(pool), &labels);
            }
        });
    }
    for gauge in OF_CONSUMERS {
        let value = gauge.value;
        register_gauge(meter, &gauge, move |reading, instrument| {
            for consumer in &reading.consumers {
                let labels = [KeyValue::new("consumer", consumer.name.clone())];
                instrument.observe(value(consumer), &labels);
            }
        });
    }
    for gauge in OF_THE_DATABASE {
        let value = gauge.value;
        register_gauge(meter, &gauge, move |reading, instrument| {
            instrument.observe(value(reading), &[]);
        });
    }
    register_database_up(meter);
    register_failing_actors(meter);
    register_ledger_appended(meter);
}

/// `observe` is called at each collection, if there is a reading.
fn register_gauge<T>(
    meter: &Meter,
    gauge: &Gauge<T>,
    observe: impl Fn(&Reading, &dyn AsyncInstrument<f64>) + Send + Sync + 'static,
) {
    meter
        .f64_observable_gauge(gauge.name)
        .with_unit(gauge.unit)
        .with_description(gauge.help)
        .with_callback(move |instrument| {
            if let Latest::Read(reading) = &*latest() {
                observe(reading, instrument);
            }
        })
        .build();
}

fn register_database_up(meter: &Meter) {
    meter
        .f64_observable_gauge("outboxd.database.up")
        .with_description("1 if the database gave its gauges when it was last asked")
        .with_callback(|instrument| match *latest() {
            Latest::NotAsked => {}
            Latest::NoAnswer => instrument.observe(0.0, &[]),
            Latest::Read(_) => instrument.observe(1.0, &[]),
        })
        .build();
}

fn register_failing_actors(meter: &Meter) {
    meter
        .u64_observable_gauge("outboxd.actors.failing")
        .with_description("The parts of this worker that keep failing")
        .with_callback(|instrument| {
            instrument.observe(FAILING_ACTORS.load(Ordering::Relaxed) as u64, &[]);
        })
        .build();
}

fn register_ledger_appended(meter: &Meter) {
    meter
        .u64_observable_counter("outboxd.ledger.appended")
        .with_description("Event ids drawn by all publishers, those rolled back included")
        .with_callback(|instrument| {
            if let Latest::Read(reading) = &*latest() {
                instrument.observe(reading.last_event_id as u64, &[]);
            }
        })
        .build();
}
