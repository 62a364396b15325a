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
use crate::policy::sealing::Keys;
use crate::telemetry::attempt::SpanRelation;

/// Everything that the defaults, the file, its folders and the environment define.
#[derive(Default)]
pub(crate) struct Config {
    pub(crate) database: Database,
    pub(crate) worker: WorkerSettings,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) tokens: Vec<Token>,
    pub(crate) trace_url: Option<String>,
    pub(crate) sources: BTreeMap<String, Source>,
    /// The addresses that endpoints made at run time may reach.
    pub(crate) reach: outboxd_http::Reach,
    /// The keys that seal the endpoints made at run time. They come from the environment.
    pub(crate) keys: Option<Keys>,
    pub(crate) attempt_span: SpanRelation,
    /// Each pool's concurrency.
    pub(crate) pools: BTreeMap<PoolName, PoolSize>,
    pub(crate) retry: RetryPolicy,
    pub(crate) max_fanout: i32,
    pub(crate) notify: bool,
    pub(crate) retention: Duration,
    pub(crate) ledger: LedgerRules,
    pub(crate) event_types: BTreeMap<String, EventType>,
    pub(crate) flows: BTreeMap<String, outboxd_flow::definition::Flow>,
    pub(super) names: Names,
    pub(crate) endpoints: BTreeMap<Destination, EndpointSettings>,
    /// Each connector, with its timeout.
    pub(crate) connectors: BTreeMap<Destination, (ConnectorSettings, Duration)>,
    /// `None` without `email.host`.
    pub(crate) relay: Option<outboxd_email::Relay>,
    pub(crate) email: outboxd_email::Settings,
    pub(crate) task_timeouts: BTreeMap<Destination, Duration>,
    /// The pools that a program has chosen for its own tasks. The file cannot set these.
    pub(crate) pins: BTreeMap<Destination, PoolName>,
    /// The limits of every destination that the file defines. An endpoint or a connector is here
    /// even if this machine lacks the variables that it needs.
    pub(crate) limits: BTreeMap<Destination, Limits>,
    /// In the order of the file, which is the order of their ids when they are first applied.
    pub(crate) subscriptions: Vec<Subscription>,
}

impl Config {
    /// Whether it has no subscription, destination, event type or flow.
    pub(crate) fn defines_nothing(&self) -> bool {
        self.subscriptions.is_empty()
            && self.limits.is_empty()
            && self.event_types.is_empty()
            && self.flows.is_empty()
    }

    /// Whether some mail has nowhere to go.
    pub(crate) fn lacks_a_relay(&self) -> bool {
        self.relay.is_none() && self.sends_mail()
    }

    fn sends_mail(&self) -> bool {
        let mut subscriptions = self.subscriptions.iter();
        let mut steps = self.flows.values().flat_map(|flow| flow.all_steps());
        subscriptions.any(|subscription| subscription.mail.is_some())
            || steps.any(|step| step.action.kind() == "email")
    }

    /// The retry policy of a destination, before any subscription's override.
    pub(crate) fn retry_for(&self, destination: &Destination) -> RetryPolicy {
        match self.limits.get(destination) {
            Some(limits) => self.retry.with(&limits.retry),
            None => self.retry,
        }
    }
}

/// The section `worker`.
#[derive(Clone, Copy, Default)]
pub(crate) struct WorkerSettings {
    pub(crate) lease: Duration,
    pub(crate) poll_interval: Duration,
    pub(crate) shutdown_grace: Duration,
}

/// The section `ledger`: the rules that `publish` applies to every event.
#[derive(Default)]
pub(crate) struct LedgerRules {
    pub(crate) require_declared: bool,
    pub(crate) require_tenant: bool,
    /// The keys that no payload may have, in lower case.
    pub(crate) forbidden_keys: Vec<String>,
    pub(crate) idempotency_window: Duration,
    pub(crate) max_causation_depth: i32,
}

/// An event type that is declared in `events/`.
pub(crate) struct EventType {
    /// `inbound`, `change` or `outbound`. An audit event has none.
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

    pub(crate) fn newest(&self) -> Option<&EventVersion> {
        self.versions.values().next_back()
    }

    /// Only the newest version can have a schedule.
    pub(crate) fn schedule(&self) -> Option<&Schedule> {
        self.newest()?.schedule.as_ref()
    }
}

pub(crate) struct EventVersion {
    pub(crate) schema: serde_json::Value,
    pub(crate) description: Option<String>,
    pub(crate) schedule: Option<Schedule>,
    /// Where to report a mistake that only the database can show.
    pub(crate) place: Place,
}

/// An endpoint, from the file or from the API. `endpoints.rs` reads and checks its keys.
pub(crate) struct EndpointSettings {
    pub(crate) endpoint: Endpoint,
    pub(crate) trust: outboxd_http::Trust,
}

/// An HTTP connector is apart from the others, because the worker gives it a shared client.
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
    /// A jsonpath, with its place in the file. Only PostgreSQL can judge it, so a mistake in it is
    /// reported later.
    pub(crate) filter: Option<(String, Place)>,
    /// What to send in place of the payload, as JSON text with templates in its strings.
    pub(crate) map: Option<String>,
    pub(crate) destination: Destination,
    /// The fields of the mail that it sends. They are added to the target of each dispatch.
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

/// A bearer token of the API.
#[derive(Clone)]
pub(crate) struct Token {
    /// Only the digest is kept. Digests are what is compared, so the time that a comparison takes
    /// tells nothing about the token.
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

/// A sender of inbound webhooks.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) scheme: Scheme,
    /// The keys whose values are redacted, in lower case.
    pub(crate) redact: Vec<String>,
    pub(crate) tenant: Option<String>,
    /// How far a signed timestamp may be from now.
    pub(crate) tolerance: Duration,
}

/// How many attempts a pool may have in flight on one worker.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PoolSize {
    pub(crate) concurrency: usize,
    /// How many more, so that destinations that hang take no slot from those that answer.
    pub(crate) overflow: usize,
}

impl Default for PoolSize {
    fn default() -> Self {
        Self {
            concurrency: 1024,
            overflow: 4096,
        }
    }
}
