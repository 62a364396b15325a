//! The configuration, once it is known to be right.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use outboxd_webhook::Endpoint;
use sha2::{Digest, Sha256};

use super::database::Database;
use super::names::Names;
use super::problem::Place;
use crate::policy::inbound::Scheme;
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, PoolName};
use crate::policy::retry::{RetryOverride, RetryPolicy};
use crate::policy::schedule::Schedule;
use crate::telemetry::attempt::Kinship;

#[derive(Default)]
pub(crate) struct Config {
    pub(crate) database: Database,
    pub(crate) worker: WorkerSettings,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) tokens: Vec<Token>,
    pub(crate) trace_url: Option<String>,
    pub(crate) sources: BTreeMap<String, Source>,
    /// Of endpoints that are made at run time.
    pub(crate) reach: outboxd_http::Reach,
    /// From the environment; they seal those endpoints.
    pub(crate) keys: Option<crate::policy::sealing::Keys>,
    pub(crate) attempt_span: Kinship,
    /// Each pool's concurrency.
    pub(crate) pools: BTreeMap<PoolName, usize>,
    pub(crate) retry: RetryPolicy,
    pub(crate) max_fanout: i32,
    pub(crate) notify: bool,
    pub(crate) retention: Duration,
    pub(crate) ledger: LedgerRules,
    pub(crate) event_types: BTreeMap<String, EventType>,
    pub(crate) flows: BTreeMap<String, outboxd_flow::definition::Flow>,
    pub(super) names: Names,
    pub(crate) endpoints: BTreeMap<Destination, EndpointSettings>,
    /// Each with its timeout.
    pub(crate) connectors: BTreeMap<Destination, (ConnectorSettings, Duration)>,
    /// `None` without `email.host`.
    pub(crate) relay: Option<outboxd_email::Relay>,
    pub(crate) email: outboxd_email::Settings,
    pub(crate) task_timeouts: BTreeMap<Destination, Duration>,
    /// Set by a program, for its own tasks.
    pub(crate) pins: BTreeMap<Destination, PoolName>,
    /// Of every endpoint and connector, and of each task that has any.
    pub(crate) limits: BTreeMap<Destination, Limits>,
    /// In the order of the file, which is the order of their age when they are first applied.
    pub(crate) subscriptions: Vec<Subscription>,
}

impl Config {
    /// Whether some mail has nowhere to go.
    pub(crate) fn lacks_a_relay(&self) -> bool {
        let mut steps = self.flows.values().flat_map(|flow| flow.all_steps());
        self.relay.is_none()
            && (self
                .subscriptions
                .iter()
                .any(|subscription| subscription.mail.is_some())
                || steps.any(|step| step.action.kind() == "email"))
    }

    /// The retry policy of a destination, before any subscription's override.
    pub(crate) fn retry_for(&self, destination: &Destination) -> RetryPolicy {
        self.limits
            .get(destination)
            .map_or(self.retry, |limits| self.retry.with(&limits.retry))
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct WorkerSettings {
    pub(crate) lease: Duration,
    pub(crate) poll_interval: Duration,
    pub(crate) shutdown_grace: Duration,
}

/// What `publish` holds every event to.
#[derive(Default)]
pub(crate) struct LedgerRules {
    pub(crate) require_declared: bool,
    pub(crate) require_tenant: bool,
    /// In lower case.
    pub(crate) forbidden_keys: Vec<String>,
    pub(crate) idempotency_window: Duration,
    pub(crate) max_causation_depth: i32,
}

pub(crate) struct EventType {
    /// `None` for an audit event.
    pub(crate) direction: Option<&'static str>,
    pub(crate) aggregate_type: Option<String>,
    /// Earlier versions are refused.
    pub(crate) min_version: i32,
    /// Never empty.
    pub(crate) versions: BTreeMap<i32, EventVersion>,
}

impl EventType {
    pub(crate) fn tier(&self) -> &'static str {
        if self.direction.is_some() {
            "domain"
        } else {
            "audit"
        }
    }

    pub(crate) fn schedule(&self) -> Option<&Schedule> {
        self.versions.values().next_back()?.schedule.as_ref()
    }
}

pub(crate) struct EventVersion {
    pub(crate) schema: serde_json::Value,
    pub(crate) description: Option<String>,
    pub(crate) schedule: Option<Schedule>,
    pub(crate) place: Place,
}

/// An endpoint, from the file or from the API. `endpoints.rs` reads and checks its keys.
pub(crate) struct EndpointSettings {
    pub(crate) endpoint: Endpoint,
    pub(crate) trust: outboxd_http::Trust,
    pub(crate) limits: Limits,
}

pub(crate) enum ConnectorSettings {
    Http(Box<outboxd_connector::http::Http>, outboxd_http::Trust),
    Other(Box<dyn outboxd_connector::Connector>),
}

/// A subscription, from the file or from the API. `subscriptions.rs` reads and checks its keys.
pub(crate) struct Subscription {
    pub(crate) name: String,
    pub(crate) enabled: bool,
    pub(crate) events: Vec<String>,
    pub(crate) tenant: Option<String>,
    /// With its place in the file: only PostgreSQL can judge it.
    pub(crate) filter: Option<(String, Place)>,
    /// JSON text.
    pub(crate) map: Option<String>,
    pub(crate) destination: Destination,
    /// What a mail adds to the target.
    pub(crate) mail: Option<serde_json::Map<String, serde_json::Value>>,
    pub(crate) pool: Option<PoolName>,
    pub(crate) delay: Duration,
    pub(crate) ordered: bool,
    pub(crate) on_dead: OnDead,
    pub(crate) dedupe: bool,
    pub(crate) retry: RetryOverride,
}

/// What a dead dispatch of an ordered subscription does to the later ones of its ordering key.
#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OnDead {
    Block,
    Skip,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Admin,
    Publish,
    Read,
}

#[derive(Clone)]
pub(crate) struct Token {
    /// Only this is kept, and it is what is compared, so the time that takes tells nothing of the token.
    pub(crate) digest: [u8; 32],
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) tenant: Option<String>,
}

impl Token {
    pub(crate) fn digest(token: &str) -> [u8; 32] {
        Sha256::digest(token).into()
    }
}

#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) scheme: Scheme,
    /// In lower case.
    pub(crate) redact: Vec<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) tolerance: Duration,
}
