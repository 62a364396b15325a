//! Answers what probes and scrapers ask of a worker: its health, its readiness and its gauges.
//! However many of them ask, the database gets only one question of each kind at a time.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use ractor::rpc::CallResult;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::messages::{Message, SupervisorRef};
use crate::config::DatabaseUrl;
use crate::policy::failures::Reach;
use crate::store::access::Access;
use crate::store::{self, Connection, Link, SharedFailures};
use crate::telemetry::gauges;

/// The longest that a probe or a scrape waits.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const READINESS_LASTS: Duration = Duration::from_millis(100);
/// A reading of the gauges is reused for this many times as long as it took. That bounds the
/// gauges' share of the database's time.
const GAUGE_REST_FACTOR: u32 = 20;
const SHORTEST_GAUGE_REST: Duration = Duration::from_millis(250);
const LONGEST_GAUGE_REST: Duration = Duration::from_secs(30);
const UNREACHABLE: &str = "the database is unreachable, or read-only";

/// Where the worker is in its life.
#[derive(Clone)]
pub(super) enum Phase {
    Starting,
    Running(SupervisorRef),
    Draining,
}

pub(crate) struct Vitals {
    phase: std::sync::Mutex<Phase>,
    failures: SharedFailures,
    readiness: Mutex<ReadinessCheck>,
    gauges: Arc<Mutex<GaugeReader>>,
}

impl Vitals {
    pub(super) fn new(url: &DatabaseUrl, pools: Vec<String>, failures: &SharedFailures) -> Self {
        let now = Instant::now();
        let readiness = ReadinessCheck {
            link: Link::new(url, "readiness".to_owned()),
            valid_until: now,
            answer: Ok(()),
        };
        let gauges = GaugeReader {
            link: Link::new(url, "metrics".to_owned()),
            valid_until: now,
            pools,
        };
        Self {
            phase: std::sync::Mutex::new(Phase::Starting),
            failures: failures.clone(),
            readiness: Mutex::new(readiness),
            gauges: Arc::new(Mutex::new(gauges)),
        }
    }

    pub(super) fn enter(&self, phase: Phase) {
        *self.phase.lock().unwrap_or_else(PoisonError::into_inner) = phase;
    }

    fn phase(&self) -> Phase {
        let phase = self.phase.lock().unwrap_or_else(PoisonError::into_inner);
        phase.clone()
    }

    /// Fails only for what a restart of the process might fix, and so never for the database.
    pub(crate) async fn health(&self) -> Result<(), String> {
        let Phase::Running(supervisor) = self.phase() else {
            return Ok(());
        };
        let answer = supervisor.call(Message::Health, Some(ANSWER_TIMEOUT)).await;
        if let Ok(CallResult::Success(health)) = answer {
            return health;
        }
        // The worker may have begun to drain, and its supervisor stopped, since the check above.
        if matches!(self.phase(), Phase::Draining) {
            return Ok(());
        }
        Err("the supervisor does not answer".to_owned())
    }

    /// Fails unless the worker is running, can use its database, and has no trouble that another
    /// worker might not have. Anyone who can reach the port can read the reason, so the reason quotes
    /// nothing. The log has the details.
    pub(crate) async fn readiness(&self) -> Result<(), String> {
        match self.phase() {
            Phase::Starting => {
                return Err("the worker is starting, or waiting for the database".to_owned());
            }
            Phase::Draining => return Err("the worker is draining".to_owned()),
            Phase::Running(_) => {}
        }
        let ask = async {
            let mut check = self.readiness.lock().await;
            check.answer().await
        };
        let answer = timeout(ANSWER_TIMEOUT, ask).await;
        answer.unwrap_or(Err(UNREACHABLE))?;

        let failing = self.failures.lock().failing(Instant::now());
        match failing.iter().find(|one| one.reach != Reach::EveryWorker) {
            Some(own) => Err(format!("the {} keeps failing", own.actor)),
            None => Ok(()),
        }
    }

    /// Reads the gauges from the database, unless that was done lately.
    pub(crate) async fn refresh_gauges(&self) {
        let failing = self.failures.lock().failing(Instant::now());
        gauges::set_failing_actors(failing.len());
        if matches!(self.phase(), Phase::Starting) {
            gauges::set(None);
            return;
        }
        let refresh = async {
            let mut reader = Arc::clone(&self.gauges).lock_owned().await;
            // The reading runs in a task of its own. If this scrape times out, the reading goes on,
            // and serves the next scrape.
            let _ = tokio::spawn(async move { reader.refresh().await }).await;
        };
        let _ = timeout(ANSWER_TIMEOUT, refresh).await;
    }

    /// Refreshes the gauges for an exporter that pushes them every `interval`. It never returns.
    pub(crate) async fn keep_gauges_fresh(self: Arc<Self>, interval: Duration) {
        let pause = (interval / 2).clamp(SHORTEST_GAUGE_REST, LONGEST_GAUGE_REST);
        loop {
            if matches!(self.phase(), Phase::Starting) {
                tokio::time::sleep(SHORTEST_GAUGE_REST).await;
                continue;
            }
            self.refresh_gauges().await;
            tokio::time::sleep(pause).await;
        }
    }
}

/// Checks the schema and the role's rights on a connection of its own, and remembers the answer.
struct ReadinessCheck {
    link: Link,
    valid_until: Instant,
    answer: Result<(), &'static str>,
}

impl ReadinessCheck {
    async fn answer(&mut self) -> Result<(), &'static str> {
        if Instant::now() < self.valid_until {
            return self.answer;
        }
        let check = async |db: &mut Connection| {
            store::schema::require(db).await?;
            store::access::require(db, Access::Worker).await
        };
        let mut outcome = self.link.run(check).await;
        // After a good answer, a failure may only mean that the idle connection was closed.
        if outcome.is_err() && self.answer.is_ok() {
            outcome = self.link.run(check).await;
        }
        self.answer = match outcome {
            Ok(()) => Ok(()),
            Err(store::Error::Schema(_)) => {
                Err("the schema is missing, of another version or not granted")
            }
            Err(_) => Err(UNREACHABLE),
        };
        self.valid_until = Instant::now() + READINESS_LASTS;
        self.answer
    }
}

/// Reads the gauges on a connection of its own.
struct GaugeReader {
    link: Link,
    valid_until: Instant,
    pools: Vec<String>,
}

impl GaugeReader {
    async fn refresh(&mut self) {
        if Instant::now() < self.valid_until {
            return;
        }
        let pools = &self.pools;
        let timed_read = async |db: &mut Connection| {
            let started = Instant::now();
            let reading = store::gauges::read(db, pools).await?;
            Ok((reading, started.elapsed()))
        };
        let rest = match self.link.run(timed_read).await {
            Ok((reading, took)) => {
                gauges::set(Some(reading));
                (took * GAUGE_REST_FACTOR).clamp(SHORTEST_GAUGE_REST, LONGEST_GAUGE_REST)
            }
            Err(_) => {
                gauges::set(None);
                SHORTEST_GAUGE_REST
            }
        };
        self.valid_until = Instant::now() + rest;
    }
}
