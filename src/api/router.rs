//! The table of routes.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::get;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{
    Api, Problem, auth, console, consumers, controls, dispatches, endpoints, events, fleet,
    inbound, probes, publish, replays, responses, runs, spec, stream, subscriptions,
};

pub(super) fn router(api: Api) -> Router {
    let api = Arc::new(api);
    let (router, spec) = documented_routes().split_for_parts();
    let spec = spec::finish(spec);
    let serve_spec = async move || ([("content-type", "application/json")], spec);
    router
        .route("/openapi.json", get(serve_spec))
        .route("/", get(console::page))
        .route("/console/{file}", get(console::asset))
        .route("/healthz", get(probes::health))
        .route("/readyz", get(probes::readiness))
        .route("/metrics", get(probes::metrics))
        .fallback(unknown_route)
        .method_not_allowed_fallback(unknown_method)
        .layer(from_fn_with_state(Arc::clone(&api), responses::limit))
        .layer(from_fn_with_state(Arc::clone(&api), auth::guard))
        .with_state(api)
}

/// The routes that the OpenAPI document describes. Each `routes!` holds the methods of one path.
fn documented_routes() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::new()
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
        .routes(routes!(controls::pause_pool))
        .routes(routes!(controls::resume_pool))
        .routes(routes!(fleet::list_destinations))
        .routes(routes!(controls::pause_destination))
        .routes(routes!(controls::resume_destination))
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
}

async fn unknown_route() -> Problem {
    Problem::not_found("such route; a / in a name is written %2F")
}

async fn unknown_method() -> Problem {
    Problem::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "method_not_allowed",
        "this route takes the methods in the header Allow",
    )
}
