//! What probes and scrapers ask of a worker. However many ask, the database sees one question of a kind at a time.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use ractor::ActorRef;
use ractor::rpc::CallResult;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::messages::Message;
use crate::config::DatabaseUrl;
use crate::store::{self, Link};
use crate::telemetry::gauges;

/// How long a probe or a scrape waits.
const PATIENCE: Duration = Duration::from_secs(3);
const READINESS_LASTS: Duration = Duration::from_millis(100);
/// A reading of the gauges lasts this many times what it took, which bounds their share of the database's time.
const GAUGE_REST: u32 = 20;
const SHORTEST_GAUGE_REST: Duration = Duration::from_millis(250);
const LONGEST_GAUGE_REST: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) enum Phase {
    Starting,
    Running(ActorRef<Message>),
    Draining,
}

pub(crate) struct Vitals {
    phase: std::sync::Mutex<Phase>,
    pools: Arc<[String]>,
    /// Each has a connection of its own, and the time until which its last answer holds.
    readiness: Mutex<(Link, Instant, Result<(), &'static str>)>,
    gauges: Arc<Mutex<(Link, Instant)>>,
}

impl Vitals {
    pub(super) fn new(url: &DatabaseUrl, pools: Vec<String>) -> Self {
        let (link, now) = (
            |purpose: &str| Link::new(url, purpose.to_owned()),
            Instant::now(),
        );
        Self {
            phase: Phase::Starting.into(),
            pools: pools.into(),
            readiness: Mutex::new((link("readiness"), now, Ok(()))),
            gauges: Arc::new(Mutex::new((link("metrics"), now))),
        }
    }

    pub(super) fn enter(&self, phase: Phase) {
        *self.phase.lock().unwrap_or_else(PoisonError::into_inner) = phase;
    }

    fn phase(&self) -> Phase {
        self.phase
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Fails only for what a restart might mend, so never for the database.
    pub(crate) async fn health(&self) -> Result<(), String> {
        let Phase::Running(supervisor) = self.phase() else {
            return Ok(());
        };
        match supervisor.call(Message::Health, Some(PATIENCE)).await {
            Ok(CallResult::Success(health)) => health,
            _ if matches!(self.phase(), Phase::Draining) => Ok(()),
            _ => Err("the supervisor does not answer".to_owned()),
        }
    }

    /// The reason is for anyone who can reach the port, so it quotes nothing; the log has the details.
    pub(crate) async fn readiness(&self) -> Result<(), &'static str> {
        const UNREACHABLE: &str = "the database is unreachable";
        match self.phase() {
            Phase::Starting => return Err("the worker is starting, or waiting for the database"),
            Phase::Draining => return Err("the worker is draining"),
            Phase::Running(_) => {}
        }
        let ask = async {
            let (link, valid_until, answer) = &mut *self.readiness.lock().await;
            if Instant::now() >= *valid_until {
                let check = async |db: &mut store::Connection| {
                    store::schema::require(db).await?;
                    store::access::require(db, "worker").await
                };
                let mut outcome = link.run(check).await;
                // The connection may only have been closed while it was idle.
                if outcome.is_err() && answer.is_ok() {
                    outcome = link.run(check).await;
                }
                *answer = outcome.map_err(|error| match error {
                    store::Error::Schema(_) => {
                        "the schema is missing, of another version or not granted"
                    }
                    _ => UNREACHABLE,
                });
                *valid_until = Instant::now() + READINESS_LASTS;
            }
            *answer
        };
        timeout(PATIENCE, ask).await.unwrap_or(Err(UNREACHABLE))
    }

    /// Reads the gauges from the database, unless that was done lately.
    pub(crate) async fn refresh_gauges(&self) {
        if matches!(self.phase(), Phase::Starting) {
            return gauges::set(None);
        }
        let refresh = async {
            let (mut guard, pools) = (
                Arc::clone(&self.gauges).lock_owned().await,
                Arc::clone(&self.pools),
            );
            // In a task, so that a slow reading outlasts an impatient scraper and serves the next.
            let read = async move {
                let (link, valid_until) = &mut *guard;
                if Instant::now() >= *valid_until {
                    let timed = async |db: &mut store::Connection| {
                        let started = Instant::now();
                        Ok((store::gauges::read(db, &pools).await?, started.elapsed()))
                    };
                    let reading = link.run(timed).await.ok();
                    let rest = reading
                        .as_ref()
                        .map_or(Duration::ZERO, |(_, took)| *took * GAUGE_REST);
                    gauges::set(reading.map(|(reading, _)| reading));
                    *valid_until =
                        Instant::now() + rest.clamp(SHORTEST_GAUGE_REST, LONGEST_GAUGE_REST);
                }
            };
            let _ = tokio::spawn(read).await;
        };
        let _ = timeout(PATIENCE, refresh).await;
    }

    /// For an exporter that pushes every `interval`.
    pub(crate) async fn keep_gauges_fresh(self: Arc<Self>, interval: Duration) {
        loop {
            let is_starting = matches!(self.phase(), Phase::Starting);
            if !is_starting {
                self.refresh_gauges().await;
            }
            let pause = if is_starting {
                Duration::ZERO
            } else {
                interval / 2
            };
            tokio::time::sleep(pause.clamp(SHORTEST_GAUGE_REST, LONGEST_GAUGE_REST)).await;
        }
    }
}
