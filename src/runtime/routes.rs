//! The destinations that this worker can deliver to. Rows for any other wait for a worker that can.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use outboxd_contract::Handler;
use outboxd_email::Mailer;
use outboxd_http::{Client, KeepAlive, Trust};
use outboxd_webhook::Webhook;

use super::endpoints::Endpoints;
use super::publisher::Publisher;
use super::slots::Slots;
use crate::config::{Config, ConnectorSettings, DatabaseUrl};
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};
use crate::policy::retry::RetryPolicy;
use crate::store::{self, Connection};

pub(super) struct Route {
    /// From 0, without gaps.
    pub(super) number: usize,
    pub(super) destination: Destination,
    /// `None` for a flow, whose turns each pool's stepper takes.
    pub(super) handler: Option<Arc<dyn Handler>>,
    pub(super) limits: Limits,
    pub(super) retry: RetryPolicy,
    pub(super) slots: Slots,
}

/// Those of the configuration, and those that the database has brought since. None is ever removed.
#[derive(Default)]
pub(super) struct Routes {
    all: RwLock<HashMap<Destination, Arc<Route>>>,
    /// `None` without the key that opens them.
    endpoints: Option<Endpoints>,
    usual_retry: RetryPolicy,
}

pub(crate) type Handlers = HashMap<Destination, Arc<dyn Handler>>;

/// For a flow's turns and its `publish` steps. They fail only with the database, so they come back soon, and no breaker is needed.
const INTERNAL_RETRY: RetryPolicy = RetryPolicy {
    max_attempts: i32::MAX,
    initial: Duration::from_millis(500),
    multiplier: 2.0,
    max: Duration::from_secs(300),
    jitter: 0.2,
};
/// So that a stepper's batches are large.
const FLOW_CONCURRENCY: usize = 256;

impl Routes {
    pub(super) fn get(&self, destination: &str) -> Option<Arc<Route>> {
        self.all
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .get(destination)
            .cloned()
    }

    /// As `status` reads them: `webhook:*` stands for those that are made at run time.
    pub(super) fn destinations(&self) -> Vec<String> {
        let all = self.all.read().unwrap_or_else(PoisonError::into_inner);
        all.keys()
            .map(ToString::to_string)
            .chain(self.endpoints.as_ref().map(|_| "webhook:*".to_owned()))
            .collect()
    }

    /// Brings in the database's flows, and its endpoints as they now are.
    pub(super) async fn refresh(&self, connection: &mut Connection) -> store::Result<()> {
        let limits = Limits {
            concurrency: FLOW_CONCURRENCY,
            breaker: None,
            ..Limits::default()
        };
        for name in store::flows::names(connection).await? {
            self.add(
                Destination::new(Kind::Flow, &name),
                None,
                limits,
                INTERNAL_RETRY,
            );
        }
        if let Some(endpoints) = &self.endpoints {
            let add = |name: &str, handler| {
                self.add(
                    Destination::new(Kind::Webhook, name),
                    Some(handler),
                    Limits::default(),
                    self.usual_retry,
                )
            };
            endpoints.update(
                &store::endpoints::changed_since(connection, endpoints.revision()).await?,
                add,
            );
        }
        Ok(())
    }

    fn add(
        &self,
        destination: Destination,
        handler: Option<Arc<dyn Handler>>,
        limits: Limits,
        retry: RetryPolicy,
    ) {
        let mut routes = self.all.write().unwrap_or_else(PoisonError::into_inner);
        let (number, slots) = (routes.len(), Slots::new(limits.concurrency));
        routes.entry(destination.clone()).or_insert_with(|| {
            Arc::new(Route {
                number,
                destination,
                handler,
                limits,
                retry,
                slots,
            })
        });
    }
}

pub(super) fn build(
    config: &Config,
    url: &DatabaseUrl,
    mut handlers: Handlers,
    keep_alive: &KeepAlive,
) -> Result<Routes, outboxd_http::Error> {
    // Endpoints that trust the same authorities share a client, and so their connections.
    let mut clients: HashMap<Trust, Client> = HashMap::new();
    let mut client = |trust: &Trust| {
        Ok::<_, outboxd_http::Error>(match clients.entry(trust.clone()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(Client::new(trust, keep_alive)?).clone(),
        })
    };
    for (destination, settings) in &config.endpoints {
        handlers.insert(
            destination.clone(),
            Arc::new(Webhook::new(
                settings.endpoint.clone(),
                &client(&settings.trust)?,
            )),
        );
    }
    for (destination, (settings, timeout)) in &config.connectors {
        let handler = match settings {
            ConnectorSettings::Http(api, trust) => api.handler(&client(trust)?, *timeout),
            ConnectorSettings::Other(connector) => connector.handler(*timeout),
        };
        handlers.insert(destination.clone(), handler);
    }
    if let Some(relay) = &config.relay {
        handlers.insert(
            Destination::email(),
            Arc::new(Mailer::new(relay.clone(), config.email.clone())),
        );
    }
    let endpoints = config
        .keys
        .clone()
        .map(|keys| Endpoints::new(keys, config.reach.clone(), keep_alive.clone()));
    let routes = Routes {
        all: RwLock::default(),
        endpoints,
        usual_retry: config.retry,
    };
    for (destination, handler) in handlers {
        let (limits, retry) = (
            config.limits.get(&destination).copied().unwrap_or_default(),
            config.retry_for(&destination),
        );
        routes.add(destination, Some(handler), limits, retry);
    }
    let (publish, limits) = (
        Destination::new(Kind::Task, Destination::FLOW_PUBLISH),
        Limits {
            breaker: None,
            ..Limits::default()
        },
    );
    routes.add(
        publish,
        Some(Arc::new(Publisher::new(url))),
        limits,
        INTERNAL_RETRY,
    );
    Ok(routes)
}
