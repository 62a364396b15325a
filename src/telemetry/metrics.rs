//! What this process counts. A label is a pool or a fixed word, never a destination or a tenant, so
//! the number of series stays small.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Histogram, Meter, MeterProvider, UpDownCounter};
use opentelemetry_sdk::metrics::SdkMeterProvider;

use super::error::Error;
use super::variables::{self, Signal};
use super::{gauges, otlp, resource};

/// The SDK's default for `OTEL_METRIC_EXPORT_INTERVAL`.
const DEFAULT_PUSH_INTERVAL: Duration = Duration::from_secs(60);

/// The boundaries of every histogram's buckets, in seconds.
const BUCKETS: [f64; 17] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0,
    1800.0, 14_400.0,
];

/// What can become of a claimed dispatch.
pub(crate) const OUTCOMES: [&str; 6] =
    ["sent", "retry", "dead", "probe_failed", "gone", "released"];

static METRICS: LazyLock<Result<Metrics, Error>> = LazyLock::new(Metrics::new);

struct Metrics {
    provider: SdkMeterProvider,
    /// What `/metrics` is rendered from.
    registry: prometheus::Registry,
    /// Whether they are pushed to a collector over OTLP.
    is_pushed: bool,
    /// Nothing is counted until the metrics are known to be scraped or pushed.
    has_reader: AtomicBool,
    instruments: Instruments,
}

impl Metrics {
    fn new() -> Result<Self, Error> {
        let registry = prometheus::Registry::new();
        let scrape_reader = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false)
            .without_target_info()
            .build()
            .map_err(|error| Error(error.to_string()))?;
        let mut builder = SdkMeterProvider::builder()
            .with_resource(resource::describe_process())
            .with_reader(scrape_reader);
        let is_pushed = variables::is_exported(Signal::Metrics);
        if is_pushed {
            builder = otlp::export_metrics(builder)?;
        }
        let provider = builder.build();
        let meter = provider.meter("outboxd");
        gauges::register(&meter);
        Ok(Self {
            instruments: Instruments::new(&meter),
            provider,
            registry,
            is_pushed,
            has_reader: AtomicBool::new(is_pushed),
        })
    }
}

struct Instruments {
    in_flight: UpDownCounter<i64>,
    queue_wait: Histogram<f64>,
    attempt_duration: Histogram<f64>,
    append_duration: Histogram<f64>,
    outcomes: Counter<u64>,
    expired_leases: Counter<u64>,
    restarts: Counter<u64>,
}

impl Instruments {
    fn new(meter: &Meter) -> Self {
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
        Self {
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
        }
    }
}

/// The metrics, if anyone reads them.
fn active() -> Option<&'static Metrics> {
    let metrics = METRICS.as_ref().ok()?;
    let has_reader = metrics.has_reader.load(Ordering::Relaxed);
    has_reader.then_some(metrics)
}

fn instruments() -> Option<&'static Instruments> {
    active().map(|metrics| &metrics.instruments)
}

/// Whether the process serves `/metrics`.
#[derive(Clone, Copy)]
pub(crate) enum Scraping {
    On,
    Off,
}

/// Starts counting, if the metrics are scraped or pushed. If they are pushed, returns how often.
pub(crate) fn start_counting(scraping: Scraping) -> Result<Option<Duration>, Error> {
    let metrics = METRICS.as_ref().map_err(Error::clone)?;
    if let Scraping::On = scraping {
        metrics.has_reader.store(true, Ordering::Relaxed);
    }
    if !metrics.is_pushed {
        return Ok(None);
    }
    let interval = variables::understood("OTEL_METRIC_EXPORT_INTERVAL")
        .and_then(|millis| millis.parse().ok())
        .map_or(DEFAULT_PUSH_INTERVAL, Duration::from_millis);
    Ok(Some(interval))
}

/// All the metrics, in the text format of Prometheus.
pub(crate) fn render() -> String {
    let Some(metrics) = active() else {
        return String::new();
    };
    prometheus::TextEncoder::new()
        .encode_to_string(&metrics.registry.gather())
        .unwrap_or_default()
}

pub(super) fn flush() {
    // `get` does not set the metrics up in a process that has never used them.
    if let Some(Ok(metrics)) = LazyLock::get(&METRICS)
        && metrics.is_pushed
    {
        // The exporter has logged any failure.
        let _ = metrics.provider.force_flush();
    }
}

/// Records how long it took to append one or more events to the ledger.
pub(crate) fn appended(took: Duration) {
    if let Some(instruments) = instruments() {
        instruments.append_duration.record(took.as_secs_f64(), &[]);
    }
}

/// Counts restarts of an actor. `pool` is empty for an actor that serves all pools.
pub(crate) fn restarted(actor: &'static str, pool: &str, count: u64) {
    if let Some(instruments) = instruments() {
        let labels = [
            KeyValue::new("actor", actor),
            KeyValue::new("pool", pool.to_owned()),
        ];
        instruments.restarts.add(count, &labels);
    }
}

/// Records the metrics of one pool.
#[derive(Clone)]
pub(crate) struct PoolMeter {
    pool: KeyValue,
}

impl PoolMeter {
    pub(crate) fn new(pool: &str) -> Self {
        let pool = KeyValue::new("pool", Arc::<str>::from(pool));
        Self { pool }
    }

    /// Makes each of the pool's series appear at 0. A series that first appeared at 1 would hide
    /// that first increase from a query of its rate.
    pub(crate) fn announce(&self) {
        for outcome in OUTCOMES {
            self.settled(outcome, 0);
        }
        self.expired(0);
        if let Some(instruments) = instruments() {
            instruments.in_flight.add(0, self.labels());
        }
    }

    /// Counts an attempt that starts after its dispatch has been due for `queued`.
    pub(crate) fn started(&self, queued: Duration) -> Option<InFlight<'_>> {
        let instruments = instruments()?;
        let labels = self.labels();
        instruments.in_flight.add(1, labels);
        instruments.queue_wait.record(queued.as_secs_f64(), labels);
        Some(InFlight {
            instruments,
            labels,
            started: Instant::now(),
        })
    }

    /// Counts claimed dispatches that ended with `outcome`, which is one of [`OUTCOMES`].
    pub(crate) fn settled(&self, outcome: &'static str, count: u64) {
        if let Some(instruments) = instruments() {
            let labels = [KeyValue::new("outcome", outcome), self.pool.clone()];
            instruments.outcomes.add(count, &labels);
        }
    }

    /// Counts leases that expired.
    pub(crate) fn expired(&self, count: u64) {
        if let Some(instruments) = instruments() {
            instruments.expired_leases.add(count, self.labels());
        }
    }

    fn labels(&self) -> &[KeyValue] {
        std::slice::from_ref(&self.pool)
    }
}

/// Counts an attempt as in flight until this is dropped, which also happens if the attempt panics
/// or is killed.
pub(crate) struct InFlight<'a> {
    instruments: &'static Instruments,
    labels: &'a [KeyValue],
    started: Instant,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        let seconds = self.started.elapsed().as_secs_f64();
        let instruments = self.instruments;
        instruments.in_flight.add(-1, self.labels);
        instruments.attempt_duration.record(seconds, self.labels);
    }
}
