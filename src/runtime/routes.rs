//! The destinations that this worker can deliver to. Rows for any other destination wait for a
//! worker that can deliver them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use outboxd_contract::Handler;
use outboxd_http::KeepAlive;

use super::configured::{self, Handlers};
use super::endpoints::{Endpoints, Version};
use super::publisher::Publisher;
use crate::config::Config;
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};
use crate::policy::pool::{self, DueLanes, Slots};
use crate::policy::retry::RetryPolicy;
use crate::store::arrivals::DueRows;
use crate::store::{self, Connection, Link};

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

/// How this worker delivers to one destination.
pub(super) struct Route {
    pub(super) destination: Destination,
    pub(super) limits: Limits,
    pub(super) retry: RetryPolicy,
    slots: Slots,
    sender: Sender,
}

enum Sender {
    /// A handler of the configuration or of the program.
    Fixed(Arc<dyn Handler>),
    /// An endpoint that was made at run time, in the version that was read last.
    Endpoint(Mutex<Arc<Version>>),
    /// A flow has no handler. Each pool's stepper makes its transitions.
    Flow,
}

impl Route {
    fn new(
        destination: Destination,
        sender: Sender,
        limits: Limits,
        retry: RetryPolicy,
    ) -> Arc<Self> {
        Arc::new(Self {
            destination,
            limits,
            retry,
            slots: Slots::new(limits.concurrency),
            sender,
        })
    }

    pub(super) fn fixed_handler(&self) -> Option<Arc<dyn Handler>> {
        match &self.sender {
            Sender::Fixed(handler) => Some(Arc::clone(handler)),
            Sender::Endpoint(_) | Sender::Flow => None,
        }
    }

    /// The endpoint, if it was made at run time. Only a claim can tell whether it is up to date.
    pub(super) fn endpoint(&self) -> Option<Arc<Version>> {
        match &self.sender {
            Sender::Endpoint(version) => Some(Arc::clone(&lock(version))),
            Sender::Fixed(_) | Sender::Flow => None,
        }
    }
}

impl pool::Route for Route {
    fn destination(&self) -> &Destination {
        &self.destination
    }

    fn limits(&self) -> &Limits {
        &self.limits
    }

    fn slots(&self) -> &Slots {
        &self.slots
    }
}

/// The routes of the configuration, and those of the database's flows and endpoints that have work.
#[derive(Default)]
pub(super) struct Routes {
    fixed: HashMap<Destination, Arc<Route>>,
    /// Each of these lasts for as long as some pool has it.
    loaded: Mutex<HashMap<Destination, Weak<Route>>>,
    /// It is there if the worker has the key that opens the endpoints that are made at run time.
    endpoints: Option<Arc<Endpoints>>,
    default_retry: RetryPolicy,
}

impl Routes {
    /// The destinations as `status` reads them. `webhook:*` stands for every endpoint that is made
    /// at run time.
    pub(super) fn destinations(&self) -> Vec<String> {
        let mut names: Vec<String> = self.fixed.keys().map(ToString::to_string).collect();
        if self.endpoints.is_some() {
            names.push("webhook:*".to_owned());
        }
        names
    }

    /// Gives each destination its route, which it reads from the database if need be. It leaves out
    /// the destinations that this worker cannot deliver to.
    pub(super) async fn resolve(
        &self,
        connection: &mut Connection,
        due: DueRows,
    ) -> store::Result<Vec<DueLanes<Route>>> {
        let mut routes = Vec::with_capacity(due.0.len());
        let mut unknown = Vec::new();
        for destination in due.0.keys() {
            match self.get(destination) {
                Some(route) => routes.push(route),
                None => unknown.push(destination.as_str()),
            }
        }
        routes.extend(self.load_flows(connection, &unknown).await?);
        routes.extend(self.load_endpoints(connection, &unknown).await?);

        let mut by_destination = due.0;
        let mut found = Vec::with_capacity(routes.len());
        for route in routes {
            let lanes = by_destination.remove(route.destination.as_ref());
            let lanes = lanes.into_iter().flatten();
            let lanes = lanes
                .map(|(tenant, first)| (tenant.into(), first))
                .collect();
            found.push(DueLanes { route, lanes });
        }
        Ok(found)
    }

    /// Those of these destinations that this worker can deliver to.
    pub(super) async fn deliverable(
        &self,
        connection: &mut Connection,
        destinations: Vec<String>,
    ) -> store::Result<HashSet<String>> {
        let without_lanes = destinations.into_iter().map(|name| (name, BTreeMap::new()));
        let found = self.resolve(connection, DueRows(without_lanes.collect()));
        let routes = found.await?.into_iter().map(|lanes| lanes.route);
        Ok(routes.map(|route| route.destination.to_string()).collect())
    }

    /// Reads the endpoints of these routes again, and returns the version of each.
    pub(super) async fn read_again(
        &self,
        connection: &mut Connection,
        routes: &[&Route],
    ) -> store::Result<Vec<Option<Arc<Version>>>> {
        let destinations: Vec<&str> = routes
            .iter()
            .map(|route| route.destination.as_ref())
            .collect();
        let mut versions = HashMap::new();
        if let Some(endpoints) = &self.endpoints
            && !routes.is_empty()
        {
            let names = names_of(Kind::Webhook, &destinations);
            for read in store::endpoints::read(connection, &names).await? {
                let destination = Destination::new(Kind::Webhook, &read.row.name);
                versions.insert(destination, endpoints.version(read.row));
            }
        }
        let update = |route: &&Route| {
            let Sender::Endpoint(known) = &route.sender else {
                return None;
            };
            // Another pool may overwrite this with an older version at any moment. That costs one
            // more reading, since every claim checks the version that it uses.
            let mut known = lock(known);
            if let Some(version) = versions.get(&route.destination) {
                *known = Arc::clone(version);
            }
            Some(Arc::clone(&known))
        };
        Ok(routes.iter().map(update).collect())
    }

    /// Frees what is left of the routes that no pool has any more.
    pub(super) fn forget_unused(&self) {
        let mut loaded = lock(&self.loaded);
        loaded.retain(|_, route| route.strong_count() > 0);
        let enough = loaded.len() * 2;
        loaded.shrink_to(enough);
    }

    fn get(&self, destination: &str) -> Option<Arc<Route>> {
        if let Some(route) = self.fixed.get(destination) {
            return Some(Arc::clone(route));
        }
        lock(&self.loaded).get(destination)?.upgrade()
    }

    async fn load_flows(
        &self,
        connection: &mut Connection,
        destinations: &[&str],
    ) -> store::Result<Vec<Arc<Route>>> {
        let names = names_of(Kind::Flow, destinations);
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let limits = Limits {
            concurrency: FLOW_CONCURRENCY,
            breaker: None,
            ..Limits::default()
        };
        let mut routes = Vec::new();
        for name in store::flows::existing(connection, &names).await? {
            let destination = Destination::new(Kind::Flow, &name);
            routes.push(self.add(Route::new(
                destination,
                Sender::Flow,
                limits,
                INTERNAL_RETRY,
            )));
        }
        Ok(routes)
    }

    /// It leaves out an endpoint that is paused or disabled. A resume has its lanes found again.
    async fn load_endpoints(
        &self,
        connection: &mut Connection,
        destinations: &[&str],
    ) -> store::Result<Vec<Arc<Route>>> {
        let names = names_of(Kind::Webhook, destinations);
        let Some(endpoints) = self.endpoints.as_ref().filter(|_| !names.is_empty()) else {
            return Ok(Vec::new());
        };
        let mut routes = Vec::new();
        for read in store::endpoints::read(connection, &names).await? {
            if read.is_stopped {
                continue;
            }
            let destination = Destination::new(Kind::Webhook, &read.row.name);
            let sender = Sender::Endpoint(Mutex::new(endpoints.version(read.row)));
            let route = Route::new(destination, sender, Limits::default(), self.default_retry);
            routes.push(self.add(route));
        }
        Ok(routes)
    }

    /// Returns the route that the destination has from now on. If another actor has just loaded it
    /// too, that one stands, because all pools must share one count of its slots.
    fn add(&self, route: Arc<Route>) -> Arc<Route> {
        let mut loaded = lock(&self.loaded);
        if let Some(earlier) = loaded.get(&route.destination).and_then(Weak::upgrade) {
            return earlier;
        }
        loaded.insert(route.destination.clone(), Arc::downgrade(&route));
        route
    }
}

/// The names of those destinations that are of one kind.
fn names_of<'a>(kind: Kind, destinations: &[&'a str]) -> Vec<&'a str> {
    let name = |destination: &&'a str| Destination::name_in(destination, kind);
    destinations.iter().filter_map(name).collect()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Makes the routes that a worker starts with: those of the program's `tasks`, those of the
/// configuration, and the one for flows' `publish` steps.
pub(super) fn build(
    config: &Config,
    publisher_link: Link,
    tasks: Handlers,
    keep_alive: &KeepAlive,
) -> Result<Routes, outboxd_http::Error> {
    let mut handlers = tasks;
    handlers.extend(configured::handlers(config, keep_alive)?);
    let mut fixed = HashMap::new();
    let mut add = |destination: Destination, handler, limits, retry| {
        let route = Route::new(destination.clone(), Sender::Fixed(handler), limits, retry);
        fixed.entry(destination).or_insert(route);
    };
    for (destination, handler) in handlers {
        let limits = config.limits.get(&destination).copied().unwrap_or_default();
        let retry = config.retry_for(&destination);
        add(destination, handler, limits, retry);
    }
    let publish = Destination::new(Kind::Task, Destination::FLOW_PUBLISH);
    let limits = Limits {
        breaker: None,
        ..Limits::default()
    };
    add(
        publish,
        Arc::new(Publisher::new(publisher_link)),
        limits,
        INTERNAL_RETRY,
    );

    let open_with = |keys| Endpoints::new(keys, &config.reach, keep_alive);
    Ok(Routes {
        fixed,
        loaded: Mutex::default(),
        endpoints: config.keys.clone().map(open_with),
        default_retry: config.retry,
    })
}
