//! The HTTP API, inbound webhooks, the console and the probes: a file for each group of routes.
//!
//! The doc comments of routes, and of the types that they take and give, are the descriptions in
//! the OpenAPI document.

mod auth;
mod console;
mod consumers;
mod controls;
mod dispatches;
mod endpoints;
mod events;
mod fleet;
mod inbound;
mod input;
mod listener;
mod log;
mod probes;
mod problem;
mod publish;
mod replays;
mod responses;
mod router;
mod runs;
mod spec;
mod stream;
mod subscriptions;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

pub(crate) use listener::serve;
use problem::Problem;
use tokio::sync::Semaphore;

use crate::config::{Config, DatabaseUrl, Source, Token};
use crate::operations::{self, Scope};
use crate::policy::sealing::Keys;
use crate::runtime::Vitals;
use crate::store::{Connection, Pool};

/// The argument by which a route gets the `Api`.
type Shared = axum::extract::State<Arc<Api>>;
/// What a route that only reads returns.
type Answer<T> = Result<axum::Json<T>, Problem>;

const INBOUND_KILOBYTES: usize = 32 << 10;

/// What the routes share.
///
/// It has three pools of connections, so that slow searches and replays hold up no publisher.
/// Delivery uses none of them.
pub(crate) struct Api {
    vitals: Arc<Vitals>,
    /// Keyed by the digest of each token's secret.
    tokens: HashMap<[u8; 32], Arc<Token>>,
    sources: BTreeMap<String, Source>,
    keys: Option<Keys>,
    reach: outboxd_http::Reach,
    trace_url: Option<String>,
    /// The endpoints of this worker's configuration, applied or not.
    endpoints: BTreeSet<String>,
    /// For requests that change nothing.
    readers: Pool,
    /// For publishing.
    writers: Pool,
    /// For every other change.
    operators: Pool,
    /// Keyed by tenant. All tokens without a tenant share the entry for `None`.
    allowances: HashMap<Option<String>, Allowance>,
    /// The same as `Allowance::memory`, for inbound webhooks. They have a budget of their own
    /// because anyone can send one.
    inbound_memory: Arc<Semaphore>,
}

/// What the tokens of one tenant may use at once, so that they cannot shut others out.
struct Allowance {
    /// A permit for each KiB of the bodies that are being read or worked on.
    memory: Arc<Semaphore>,
    responses: responses::Budget,
    /// A permit for each open stream of events.
    streams: Arc<Semaphore>,
    /// A permit for each write in progress, other than publishing.
    changes: Semaphore,
}

impl Allowance {
    fn of(scope: Scope<'_>) -> Self {
        match scope {
            Scope::Fleet => Self {
                memory: Arc::new(Semaphore::new(64 << 10)),
                responses: responses::Budget::of_mebibytes(64),
                streams: Arc::new(Semaphore::new(64)),
                changes: Semaphore::new(64),
            },
            Scope::Tenant(_) => Self {
                memory: Arc::new(Semaphore::new(256)),
                responses: responses::Budget::of_mebibytes(16),
                streams: Arc::new(Semaphore::new(8)),
                changes: Semaphore::new(1),
            },
        }
    }
}

impl Api {
    pub(crate) fn new(config: &Config, url: &DatabaseUrl, vitals: Arc<Vitals>) -> Self {
        let mut tokens = HashMap::new();
        let mut allowances = HashMap::new();
        for token in &config.tokens {
            tokens.insert(token.digest, Arc::new(token.clone()));
            allowances.insert(token.tenant.clone(), Allowance::of(token.scope()));
        }
        Self {
            vitals,
            tokens,
            sources: config.sources.clone(),
            keys: config.keys.clone(),
            reach: config.reach.clone(),
            trace_url: config.trace_url.clone(),
            endpoints: config.endpoints.keys().map(ToString::to_string).collect(),
            readers: Pool::new(url, "api reader", 4),
            writers: Pool::new(url, "api writer", 8),
            operators: Pool::new(url, "api operator", 3),
            allowances,
            inbound_memory: Arc::new(Semaphore::new(INBOUND_KILOBYTES)),
        }
    }

    fn allowance(&self, token: &Token) -> &Allowance {
        &self.allowances[&token.tenant]
    }

    /// Runs an operation that changes nothing.
    async fn read<T>(
        &self,
        operation: impl AsyncFnOnce(&mut Connection) -> operations::Result<T>,
    ) -> Result<T, Problem> {
        Ok(self.try_read(operation).await?)
    }

    /// As `read`, for a caller that has no response to put a problem in.
    async fn try_read<T>(
        &self,
        operation: impl AsyncFnOnce(&mut Connection) -> operations::Result<T>,
    ) -> operations::Result<T> {
        let work = async |db: &mut Connection| operations::split_store_error(operation(db).await);
        self.readers.run(work).await?
    }
}
