//! The destinations that this worker can deliver to. Rows for any other wait for a worker that can.

use std::collections::HashMap;
use std::sync::Arc;

use outboxd_contract::Handler;
use outboxd_http::Client;
use outboxd_webhook::Webhook;

use crate::config::{Config, Limits};
use crate::policy::names::Destination;
use crate::policy::retry::RetryPolicy;

pub(super) struct Route {
    pub(super) destination: Destination,
    pub(super) handler: Arc<dyn Handler>,
    pub(super) concurrency: usize,
    pub(super) retry: RetryPolicy,
}

pub(super) type Routes = HashMap<Destination, Arc<Route>>;

pub(super) fn build(
    config: &Config,
    tasks: Vec<(Destination, Arc<dyn Handler>)>,
) -> Result<Routes, outboxd_http::Error> {
    let mut routes = Routes::new();
    let mut add = |destination: Destination, handler: Arc<dyn Handler>, limits: &Limits| {
        let retry = config.retry.with(&limits.retry);
        routes.insert(
            destination.clone(),
            Arc::new(Route { destination, handler, concurrency: limits.concurrency, retry }),
        );
    };

    // Endpoints that trust the same authorities share a client, and so their connections.
    let mut clients: HashMap<Option<&[u8]>, Client> = HashMap::new();
    for (destination, settings) in &config.endpoints {
        let authority = settings.private_ca.as_deref();
        let client = match clients.get(&authority) {
            Some(client) => client.clone(),
            None => authority.map_or_else(Client::new, Client::with_private_ca)?,
        };
        clients.insert(authority, client.clone());
        add(destination.clone(), Arc::new(Webhook::new(settings.endpoint.clone(), client)), &settings.limits);
    }
    for (destination, handler) in tasks {
        add(destination, handler, &Limits::default());
    }
    Ok(routes)
}
