//! The HTTP API, inbound webhooks, the console and the probes: a file for each group of routes.

mod auth;
mod console;
mod consumers;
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
mod runs;
mod spec;
mod stream;
mod subscriptions;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
pub(crate) use listener::serve;
use problem::Problem;
use tokio::sync::Semaphore;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::config::{Config, DatabaseUrl, Source, Token};
use crate::operations;
use crate::policy::sealing::Keys;
use crate::runtime::Vitals;
use crate::store::{Connection, Pool};

type Shared = axum::extract::State<Arc<Api>>;
type Answer<T> = Result<axum::Json<T>, Problem>;

/// What the routes share.
pub(crate) struct Api {
    vitals: Arc<Vitals>,
    tokens: HashMap<[u8; 32], Arc<Token>>,
    sources: BTreeMap<String, Source>,
    keys: Option<Keys>,
    reach: outboxd_http::Reach,
    trace_url: Option<String>,
    /// The endpoints of this worker's configuration, applied or not.
    endpoints: BTreeSet<String>,
    /// Apart, so that slow searches and replays hold up no publish, and none has a connection that delivery needs.
    readers: Pool,
    writers: Pool,
    operators: Pool,
    /// By tenant. The tokens of none share that of `None`.
    allowances: HashMap<Option<String>, Allowance>,
    /// As `Allowance::memory`. Anyone can send to a source.
    inbound_memory: Arc<Semaphore>,
}

/// What some callers may have at once, so that they cannot shut others out.
struct Allowance {
    /// In KiB, for the bodies that are being read or worked on.
    memory: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    /// Writes other than publishing.
    changes: Semaphore,
}

impl Allowance {
    fn of(tenant: &Option<String>) -> Self {
        let (kilobytes, streams, changes) = if tenant.is_some() {
            (256, 8, 1)
        } else {
            (64 << 10, 64, 64)
        };
        Self {
            memory: Semaphore::new(kilobytes).into(),
            streams: Semaphore::new(streams).into(),
            changes: Semaphore::new(changes),
        }
    }
}

impl Api {
    pub(crate) fn new(config: &Config, url: &DatabaseUrl, vitals: Arc<Vitals>) -> Self {
        Self {
            vitals,
            tokens: config
                .tokens
                .iter()
                .map(|token| (token.digest, Arc::new(token.clone())))
                .collect(),
            sources: config.sources.clone(),
            keys: config.keys.clone(),
            reach: config.reach.clone(),
            trace_url: config.trace_url.clone(),
            endpoints: config.endpoints.keys().map(ToString::to_string).collect(),
            readers: Pool::new(url, "api reader", 4),
            writers: Pool::new(url, "api writer", 8),
            operators: Pool::new(url, "api operator", 3),
            allowances: config
                .tokens
                .iter()
                .map(|token| (token.tenant.clone(), Allowance::of(&token.tenant)))
                .collect(),
            inbound_memory: Arc::new(Semaphore::new(32 << 10)),
        }
    }

    /// Runs an operation that changes nothing.
    async fn read<T>(
        &self,
        operation: impl AsyncFnOnce(&mut Connection) -> operations::Result<T>,
    ) -> Result<T, Problem> {
        let work = async |db: &mut Connection| operations::split_store_error(operation(db).await);
        Ok(self.readers.run(work).await??)
    }
}

fn router(api: Api) -> Router {
    let (router, spec) = OpenApiRouter::new()
        .routes(routes!(auth::whoami))
        .routes(routes!(publish::publish_event, events::read_events))
        .routes(routes!(publish::publish_events))
        .routes(routes!(events::search_events))
        .routes(routes!(stream::stream_events))
        .routes(routes!(events::get_event))
        .routes(routes!(events::get_tree))
        .routes(routes!(events::get_timeline))
        .routes(routes!(dispatches::list_dispatches))
        .routes(routes!(dispatches::get_dispatch))
        .routes(routes!(dispatches::retry_dispatches))
        .routes(routes!(dispatches::cancel_dispatches))
        .routes(routes!(dispatches::list_dead_letters))
        .routes(routes!(fleet::list_pools))
        .routes(routes!(fleet::get_activity))
        .routes(routes!(fleet::pause_pool))
        .routes(routes!(fleet::resume_pool))
        .routes(routes!(fleet::list_destinations))
        .routes(routes!(fleet::pause_destination))
        .routes(routes!(fleet::resume_destination))
        .routes(routes!(
            endpoints::list_endpoints,
            endpoints::create_endpoint
        ))
        .routes(routes!(
            endpoints::get_endpoint,
            endpoints::change_endpoint,
            endpoints::remove_endpoint
        ))
        .routes(routes!(endpoints::rotate_secret))
        .routes(routes!(
            subscriptions::list_subscriptions,
            subscriptions::create_subscription
        ))
        .routes(routes!(
            subscriptions::get_subscription,
            subscriptions::change_subscription,
            subscriptions::remove_subscription
        ))
        .routes(routes!(
            replays::start_replay,
            replays::get_replay,
            replays::cancel_replay
        ))
        .routes(routes!(consumers::list_consumers))
        .routes(routes!(consumers::reset_consumer))
        .routes(routes!(consumers::remove_consumer))
        .routes(routes!(runs::list_runs, runs::start_run))
        .routes(routes!(runs::rebuild_runs))
        .routes(routes!(runs::get_run))
        .routes(routes!(runs::approve_run))
        .routes(routes!(runs::reject_run))
        .routes(routes!(runs::defer_run))
        .routes(routes!(runs::cancel_run))
        .routes(routes!(runs::retry_run))
        .routes(routes!(inbound::receive))
        .split_for_parts();
    let (api, spec) = (Arc::new(api), spec::finish(spec));
    router
        .route(
            "/openapi.json",
            get(async move || ([("content-type", "application/json")], spec)),
        )
        .route("/", get(console::page))
        .route("/console/{file}", get(console::asset))
        .route("/healthz", get(probes::health))
        .route("/readyz", get(probes::readiness))
        .route("/metrics", get(probes::metrics))
        .fallback(async || Problem::not_found("such route; a / in a name is written %2F"))
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                "this route takes the methods in the header Allow",
            )
        })
        .layer(axum::middleware::from_fn_with_state(
            Arc::clone(&api),
            auth::guard,
        ))
        .with_state(api)
}
