//! The handlers of the destinations that the configuration names.

use std::collections::HashMap;
use std::sync::Arc;

use outboxd_contract::Handler;
use outboxd_email::Mailer;
use outboxd_http::{Client, KeepAlive, Trust};
use outboxd_webhook::Webhook;

use crate::config::{Config, ConnectorSettings};
use crate::policy::names::Destination;

pub(crate) type Handlers = HashMap<Destination, Arc<dyn Handler>>;

/// The handlers of the configuration's endpoints, connectors and mail.
pub(super) fn handlers(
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
