//! Starting a worker: its checks, its listener and its metrics, then its tree of actors.

use tokio::task::JoinSet;

use super::{Worker, WorkerError};
use crate::config::{self, Config, ConfigError, Problem};
use crate::runtime::{Tree, wait_for_database};
use crate::store::changes::{Action, Change};
use crate::store::definitions::{self, Options};
use crate::telemetry::metrics;
use crate::{api, store};

impl Worker {
    /// Does all that needs no database, so that probes are answered while the worker waits for one.
    /// Without `http.listen`, it listens on the first of `fallbacks` that is free.
    pub(crate) async fn open(
        self,
        fallbacks: &[std::net::SocketAddr],
    ) -> Result<Opened, WorkerError> {
        let Self {
            config,
            pools,
            tasks,
            consumers,
            mut mistakes,
            ..
        } = self;
        let unknown = pools
            .iter()
            .filter(|name| !config.pools.contains_key(name.as_str()));
        mistakes.extend(unknown.map(|name| {
            format!(
                "there is no pool `{name}`; {}",
                config::nearest(name, config.pools.keys())
            )
        }));
        let strays = config.pins.keys().filter(|task| !tasks.contains_key(*task));
        mistakes.extend(strays.map(|task| format!("{task} is pinned, and has no handler")));
        ConfigError::check(mistakes.into_iter().map(Problem::general).collect())?;
        if config.lacks_a_relay() {
            tracing::warn!("email.host is not set, so mail waits for a worker that has it");
        }
        let url = config.database.url()?.clone();
        crate::telemetry::variables::warn_of_ignored();
        let addresses = config
            .listen
            .as_ref()
            .map_or(fallbacks, std::slice::from_ref);
        let pushed_every = metrics::start(!addresses.is_empty());
        let pushed_every =
            pushed_every.map_err(|error| ConfigError::from(Problem::general(error.to_string())))?;
        let tree = Tree::new(&config, url.clone(), &pools, tasks, consumers)
            .map_err(WorkerError::Start)?;

        let (mut services, mut address) = (JoinSet::new(), None);
        if let Some(wanted) = addresses.first() {
            let refusal = |error| WorkerError::Start(format!("cannot listen on {wanted}: {error}"));
            let listener = tokio::net::TcpListener::bind(addresses)
                .await
                .map_err(refusal)?;
            tracing::info!(
                "listening on http://{}",
                address.insert(listener.local_addr().map_err(refusal)?)
            );
            services.spawn(api::serve(
                listener,
                api::Api::new(&config, &url, tree.vitals()),
            ));
        }
        if let Some(interval) = pushed_every {
            services.spawn(tree.vitals().keep_gauges_fresh(interval));
        }
        Ok(Opened {
            config,
            address,
            tree,
            _services: services,
        })
    }
}

/// Migrates and applies, as `run --setup` and `dev` do.
pub(crate) async fn set_up(config: &Config, options: Options) -> Result<(), WorkerError> {
    let (url, failure) = (config.database.url()?, |error: store::Error| {
        WorkerError::Start(error.to_string())
    });
    let mut session = wait_for_database(url).await.map_err(failure)?;
    store::schema::migrate(url, store::schema::DEFAULT_LOCK_WAIT)
        .await
        .map_err(failure)?;
    let options = Options {
        is_start: true,
        ..options
    };
    for Change {
        action, kind, name, ..
    } in definitions::apply(&mut session, config, options)
        .await
        .map_err(failure)??
    {
        match action {
            Action::Keep => {
                tracing::warn!("{kind} {name} is in the database and not in this configuration")
            }
            Action::Add => tracing::info!("applied: + {kind} {name}"),
            Action::Update => tracing::info!("applied: ~ {kind} {name}"),
            Action::Remove => tracing::info!("applied: - {kind} {name}"),
        }
    }
    Ok(())
}

/// A worker that listens, and has yet to work.
pub(crate) struct Opened {
    pub(crate) config: Config,
    pub(crate) address: Option<std::net::SocketAddr>,
    tree: Tree,
    _services: JoinSet<()>,
}

impl Opened {
    /// As [`Worker::run`]; `hurry` cuts short the wait for attempts in flight.
    pub(crate) async fn run(
        self,
        stop: impl Future<Output = ()>,
        hurry: impl Future<Output = ()>,
    ) -> Result<(), WorkerError> {
        let subscriptions: Vec<String> = self
            .config
            .subscriptions
            .iter()
            .map(|known| known.name.clone())
            .collect();
        drop(self.config);
        self.tree
            .run(&subscriptions, stop, hurry)
            .await
            .map_err(WorkerError::Start)
    }
}
