//! Starting a worker: first its checks, its metrics and its HTTP listener, then its tree of actors.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::{Worker, WorkerError};
use crate::api;
use crate::config::{self, Config, ConfigError, Problem};
use crate::runtime::Tree;
use crate::store::workers::Presence;
use crate::telemetry::metrics::{self, Scraping};

impl Worker {
    /// Does all that needs no database, so that probes are answered while the worker waits for one.
    /// Without `http.listen`, the worker listens on the first of `fallbacks` that is free.
    pub(crate) async fn open(mut self, fallbacks: &[SocketAddr]) -> Result<Opened, WorkerError> {
        self.check()?;
        let config = self.config;
        if config.lacks_a_relay() {
            tracing::warn!("email.host is not set, so mail waits for a worker that has it");
        }
        let url = config.database.url()?.clone();
        crate::telemetry::variables::warn_of_ignored();
        let addresses = match &config.listen {
            Some(address) => std::slice::from_ref(address),
            None => fallbacks,
        };
        let is_listening = !addresses.is_empty();
        let scraping = if is_listening {
            Scraping::On
        } else {
            Scraping::Off
        };
        let push_interval = metrics::start_counting(scraping)
            .map_err(|error| ConfigError::from(Problem::general(error.to_string())))?;
        let tree = Tree::new(
            &config,
            url.clone(),
            &self.pools,
            self.tasks,
            self.consumers,
        )
        .map_err(WorkerError::Start)?;

        let mut services = JoinSet::new();
        let mut address = None;
        if is_listening {
            let (listener, bound) = bind(addresses).await?;
            tracing::info!("listening on http://{bound}");
            address = Some(bound);
            let api = api::Api::new(&config, &url, tree.vitals());
            services.spawn(api::serve(listener, api));
        }
        if let Some(interval) = push_interval {
            services.spawn(tree.vitals().keep_gauges_fresh(interval));
        }
        Ok(Opened {
            config: Arc::new(config),
            address,
            tree,
            _services: services,
        })
    }

    /// Reports every mistake in the calls that built this worker, all at once.
    fn check(&mut self) -> Result<(), ConfigError> {
        let mut mistakes = std::mem::take(&mut self.mistakes);
        for name in &self.pools {
            if !self.config.pools.contains_key(name.as_str()) {
                let advice = config::nearest(name, self.config.pools.keys());
                mistakes.push(format!("there is no pool `{name}`; {advice}"));
            }
        }
        for task in self.config.pins.keys() {
            if !self.tasks.contains_key(task) {
                mistakes.push(format!("{task} is pinned, and has no handler"));
            }
        }
        ConfigError::check(mistakes.into_iter().map(Problem::general).collect())
    }
}

/// Listens on the first of `addresses` that is free. There must be at least one.
async fn bind(addresses: &[SocketAddr]) -> Result<(TcpListener, SocketAddr), WorkerError> {
    let wanted = addresses[0];
    let refusal = |error| WorkerError::Start(format!("cannot listen on {wanted}: {error}"));
    let listener = TcpListener::bind(addresses).await.map_err(refusal)?;
    let bound = listener.local_addr().map_err(refusal)?;
    Ok((listener, bound))
}

/// A worker that already answers HTTP requests, and has yet to start its actors.
pub(crate) struct Opened {
    pub(crate) config: Arc<Config>,
    pub(crate) address: Option<SocketAddr>,
    tree: Tree,
    /// The HTTP server and the refreshing of gauges. Dropping the set stops them.
    _services: JoinSet<()>,
}

impl Opened {
    pub(crate) fn presence(&self) -> Presence {
        self.tree.presence()
    }

    /// Works as [`Worker::run`] does. If `hurry` completes while the worker is stopping, the worker
    /// no longer waits for the attempts in flight.
    pub(crate) async fn run(
        self,
        stop: impl Future<Output = ()>,
        hurry: impl Future<Output = ()>,
    ) -> Result<(), WorkerError> {
        let subscriptions = self.config.subscriptions.iter();
        let names: Vec<String> = subscriptions.map(|known| known.name.clone()).collect();
        // The actors have all that they need of the configuration, which may be large.
        drop(self.config);
        let outcome = self.tree.run(&names, stop, hurry).await;
        outcome.map_err(WorkerError::Start)
    }
}
