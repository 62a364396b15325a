//! What this process counts. Labels are pools and fixed words, never destinations or tenants.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Histogram, MeterProvider, UpDownCounter};
use opentelemetry_sdk::metrics::SdkMeterProvider;

use super::otlp::{self, Collector};
use super::{Error, exporters, gauges};

/// In seconds.
const BUCKETS: [f64; 17] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0,
    1800.0, 14_400.0,
];

/// What can become of a claimed dispatch.
pub(crate) const OUTCOMES: [&str; 6] =
    ["sent", "retry", "dead", "probe_failed", "gone", "released"];

static METERS: LazyLock<Result<Meters, Error>> = LazyLock::new(Meters::new);

struct Meters {
    provider: SdkMeterProvider,
    registry: prometheus::Registry,
    is_pushed: bool,
    /// Until someone is there to read them, nothing is counted.
    is_read: AtomicBool,
    in_flight: UpDownCounter<i64>,
    queue_wait: Histogram<f64>,
    attempt_duration: Histogram<f64>,
    append_duration: Histogram<f64>,
    outcomes: Counter<u64>,
    expired_leases: Counter<u64>,
    restarts: Counter<u64>,
}

impl Meters {
    fn new() -> Result<Self, Error> {
        let registry = prometheus::Registry::new();
        let scraped = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false);
        let scraped = scraped
            .without_target_info()
            .build()
            .map_err(|error| Error(error.to_string()))?;
        let mut provider = SdkMeterProvider::builder()
            .with_resource(otlp::resource())
            .with_reader(scraped);
        let collector = Collector::from_environment("METRICS")?;
        let is_pushed = collector.is_some();
        if let Some(collector) = collector {
            provider = provider.with_periodic_exporter(exporters::metrics(collector)?);
        }
        let provider = provider.build();
        let meter = provider.meter("outboxd");
        gauges::register(&meter);
        let counter = |name: &'static str, help: &'static str| {
            meter.u64_counter(name).with_description(help).build()
        };
        let seconds = |name: &'static str, help: &'static str| {
            meter
                .f64_histogram(name)
                .with_description(help)
                .with_unit("s")
                .with_boundaries(BUCKETS.to_vec())
                .build()
        };
        Ok(Self {
            in_flight: meter
                .i64_up_down_counter("outboxd.pool.in_flight")
                .with_description("Attempts in flight")
                .build(),
            queue_wait: seconds(
                "outboxd.pool.queue_wait",
                "From when a dispatch was due until its attempt started",
            ),
            attempt_duration: seconds("outboxd.pool.attempt_duration", "How long attempts took"),
            append_duration: seconds(
                "outboxd.ledger.append_duration",
                "How long this process took to append events",
            ),
            outcomes: counter("outboxd.pool.outcomes", "What became of claimed dispatches"),
            expired_leases: counter(
                "outboxd.pool.expired_leases",
                "Dispatches taken back from a worker that went silent",
            ),
            restarts: counter(
                "outboxd.actor.restarts",
                "Actors that died and were replaced",
            ),
            is_read: AtomicBool::new(is_pushed),
            provider,
            registry,
            is_pushed,
        })
    }
}

fn meters() -> Option<&'static Meters> {
    METERS
        .as_ref()
        .ok()
        .filter(|meters| meters.is_read.load(Ordering::Relaxed))
}

/// Starts counting, if metrics are scraped or pushed. If they are pushed, says how often.
pub(crate) fn start(is_scraped: bool) -> Result<Option<Duration>, Error> {
    let meters = METERS.as_ref().map_err(Clone::clone)?;
    meters.is_read.fetch_or(is_scraped, Ordering::Relaxed);
    let millis = super::variables::understood("OTEL_METRIC_EXPORT_INTERVAL")
        .and_then(|millis| millis.parse().ok());
    Ok(meters
        .is_pushed
        .then(|| Duration::from_millis(millis.unwrap_or(60_000))))
}

/// In the text format of Prometheus.
pub(crate) fn render() -> String {
    let families = meters()
        .map(|meters| meters.registry.gather())
        .unwrap_or_default();
    prometheus::TextEncoder::new()
        .encode_to_string(&families)
        .unwrap_or_default()
}

pub(super) fn flush() {
    if let Some(meters) = LazyLock::get(&METERS)
        .and_then(|_| meters())
        .filter(|meters| meters.is_pushed)
    {
        // The exporter has logged any failure.
        let _ = meters.provider.force_flush();
    }
}

pub(crate) fn appended(took: Duration) {
    if let Some(meters) = meters() {
        meters.append_duration.record(took.as_secs_f64(), &[]);
    }
}

/// `pool` is empty for an actor that serves them all.
pub(crate) fn restarted(actor: &'static str, pool: &str, count: u64) {
    if let Some(meters) = meters() {
        meters.restarts.add(
            count,
            &[
                KeyValue::new("actor", actor),
                KeyValue::new("pool", pool.to_owned()),
            ],
        );
    }
}

/// One pool's instruments.
#[derive(Clone)]
pub(crate) struct PoolMeter([KeyValue; 1]);

impl PoolMeter {
    pub(crate) fn new(pool: &str) -> Self {
        Self([KeyValue::new("pool", Arc::<str>::from(pool))])
    }

    /// Shows each series at 0, so that its first rise counts as one.
    pub(crate) fn announce(&self) {
        OUTCOMES
            .into_iter()
            .for_each(|outcome| self.settled(outcome, 0));
        self.expired(0);
        if let Some(meters) = meters() {
            meters.in_flight.add(0, &self.0);
        }
    }

    pub(crate) fn started(&self, queued: Duration) -> Option<InFlight<'_>> {
        let meters = meters()?;
        meters.in_flight.add(1, &self.0);
        meters.queue_wait.record(queued.as_secs_f64(), &self.0);
        Some(InFlight {
            meters,
            labels: &self.0,
            started: Instant::now(),
        })
    }

    pub(crate) fn settled(&self, outcome: &'static str, count: u64) {
        if let Some(meters) = meters() {
            meters.outcomes.add(
                count,
                &[KeyValue::new("outcome", outcome), self.0[0].clone()],
            );
        }
    }

    pub(crate) fn expired(&self, count: u64) {
        if let Some(meters) = meters() {
            meters.expired_leases.add(count, &self.0);
        }
    }
}

/// An attempt, until it is dropped: so also if it panics or is killed.
pub(crate) struct InFlight<'a> {
    meters: &'static Meters,
    labels: &'a [KeyValue],
    started: Instant,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.meters.in_flight.add(-1, self.labels);
        self.meters
            .attempt_duration
            .record(self.started.elapsed().as_secs_f64(), self.labels);
    }
}
