//! The destinations that this worker can deliver to. Rows for any other destination wait for a
//! worker that can deliver them.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use outboxd_contract::Handler;
use outboxd_email::Mailer;
use outboxd_http::{Client, KeepAlive, Trust};
use outboxd_webhook::Webhook;

use super::endpoints::Endpoints;
use super::publisher::Publisher;
use crate::config::{Config, ConnectorSettings, DatabaseUrl};
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};
use crate::policy::pool::slots::Slots;
use crate::policy::retry::RetryPolicy;
use crate::store::{self, Connection};

/// The retry policy of a flow's transitions and of its `publish` steps. They fail only when the
/// database does, so they are retried soon and without end, and they need no breaker.
const INTERNAL_RETRY: RetryPolicy = RetryPolicy {
    max_attempts: i32::MAX,
    initial: Duration::from_millis(500),
    multiplier: 2.0,
    max: Duration::from_secs(300),
    jitter: 0.2,
};
/// It is high, so that a stepper's batches are large.
const FLOW_CONCURRENCY: usize = 256;

pub(crate) type Handlers = HashMap<Destination, Arc<dyn Handler>>;

/// How this worker delivers to one destination.
pub(super) struct Route {
    /// Routes are numbered from 0, without gaps.
    pub(super) number: usize,
    pub(super) destination: Destination,
    /// A flow has no handler. Each pool's stepper makes its transitions.
    pub(super) handler: Option<Arc<dyn Handler>>,
    pub(super) limits: Limits,
    pub(super) retry: RetryPolicy,
    pub(super) slots: Slots,
}

/// The routes of the configuration, and those that the database has brought since the worker
/// started. A route is never changed or removed.
#[derive(Default)]
pub(super) struct Routes {
    all: RwLock<HashMap<Destination, Arc<Route>>>,
    /// The endpoints that are made at run time, if the worker has the key that opens them.
    endpoints: Option<Endpoints>,
    default_retry: RetryPolicy,
}

impl Routes {
    pub(super) fn get(&self, destination: &str) -> Option<Arc<Route>> {
        self.all().get(destination).cloned()
    }

    /// The destinations as `status` reads them. `webhook:*` stands for every endpoint that is made
    /// at run time.
    pub(super) fn destinations(&self) -> Vec<String> {
        let mut names: Vec<String> = self.all().keys().map(ToString::to_string).collect();
        if self.endpoints.is_some() {
            names.push("webhook:*".to_owned());
        }
        names
    }

    /// Adds routes for the database's flows, and brings its endpoints up to date.
    pub(super) async fn refresh(&self, connection: &mut Connection) -> store::Result<()> {
        let flow_limits = Limits {
            concurrency: FLOW_CONCURRENCY,
            breaker: None,
            ..Limits::default()
        };
        for name in store::flows::names(connection).await? {
            let destination = Destination::new(Kind::Flow, &name);
            self.add(destination, None, flow_limits, INTERNAL_RETRY);
        }

        let Some(endpoints) = &self.endpoints else {
            return Ok(());
        };
        let changed = store::endpoints::changed_since(connection, endpoints.revision()).await?;
        endpoints.update(&changed, |name, handler, limits| {
            let destination = Destination::new(Kind::Webhook, name);
            let retry = self.default_retry.with(&limits.retry);
            self.add(destination, Some(handler), limits, retry);
        });
        Ok(())
    }

    /// Adds a route, unless the destination already has one.
    fn add(
        &self,
        destination: Destination,
        handler: Option<Arc<dyn Handler>>,
        limits: Limits,
        retry: RetryPolicy,
    ) {
        let mut routes = self.all.write().unwrap_or_else(PoisonError::into_inner);
        if routes.contains_key(&destination) {
            return;
        }
        let route = Route {
            number: routes.len(),
            destination: destination.clone(),
            handler,
            limits,
            retry,
            slots: Slots::new(limits.concurrency),
        };
        routes.insert(destination, Arc::new(route));
    }

    fn all(&self) -> RwLockReadGuard<'_, HashMap<Destination, Arc<Route>>> {
        self.all.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Makes the routes that a worker starts with: those of the program's `tasks`, those of the
/// configuration, and the one for flows' `publish` steps.
pub(super) fn build(
    config: &Config,
    url: &DatabaseUrl,
    tasks: Handlers,
    keep_alive: &KeepAlive,
) -> Result<Routes, outboxd_http::Error> {
    let mut handlers = tasks;
    handlers.extend(configured_handlers(config, keep_alive)?);
    let open_with = |keys| Endpoints::new(keys, config.reach.clone(), keep_alive.clone());
    let routes = Routes {
        all: RwLock::default(),
        endpoints: config.keys.clone().map(open_with),
        default_retry: config.retry,
    };
    for (destination, handler) in handlers {
        let limits = config.limits.get(&destination).copied().unwrap_or_default();
        let retry = config.retry_for(&destination);
        routes.add(destination, Some(handler), limits, retry);
    }

    let publish = Destination::new(Kind::Task, Destination::FLOW_PUBLISH);
    let publisher = Arc::new(Publisher::new(url));
    let limits = Limits {
        breaker: None,
        ..Limits::default()
    };
    routes.add(publish, Some(publisher), limits, INTERNAL_RETRY);
    Ok(routes)
}

/// The handlers of the configuration's endpoints, connectors and mail.
fn configured_handlers(
    config: &Config,
    keep_alive: &KeepAlive,
) -> Result<Handlers, outboxd_http::Error> {
    let mut clients = Clients {
        keep_alive,
        by_trust: HashMap::new(),
    };
    let mut handlers = Handlers::new();
    for (destination, settings) in &config.endpoints {
        let client = clients.get(&settings.trust)?;
        let webhook = Webhook::new(settings.endpoint.clone(), &client);
        handlers.insert(destination.clone(), Arc::new(webhook));
    }
    for (destination, (settings, timeout)) in &config.connectors {
        let handler = match settings {
            ConnectorSettings::Http(api, trust) => api.handler(&clients.get(trust)?, *timeout),
            ConnectorSettings::Other(connector) => connector.handler(*timeout),
        };
        handlers.insert(destination.clone(), handler);
    }
    if let Some(relay) = &config.relay {
        let mailer = Mailer::new(relay.clone(), config.email.clone());
        handlers.insert(Destination::email(), Arc::new(mailer));
    }
    Ok(handlers)
}

/// HTTP clients. Destinations that trust the same certificate authorities share a client, and so
/// share their connections.
struct Clients<'a> {
    keep_alive: &'a KeepAlive,
    by_trust: HashMap<Trust, Client>,
}

impl Clients<'_> {
    fn get(&mut self, trust: &Trust) -> Result<Client, outboxd_http::Error> {
        if let Some(client) = self.by_trust.get(trust) {
            return Ok(client.clone());
        }
        let client = Client::new(trust, self.keep_alive)?;
        self.by_trust.insert(trust.clone(), client.clone());
        Ok(client)
    }
}
