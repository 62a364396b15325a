//! How much each pool may do at once, within the process's limit on open files.

use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit};

use super::tally::Tally;
use crate::config::Config;
use crate::policy::names::{Destination, PoolName};

/// For the database, name lookups, logs and the runtime; each pool needs three more.
const OTHER_FILES: usize = 40;
/// Each open connection also costs memory.
const USUAL_KEEP_ALIVE: usize = 2048;

#[derive(Clone)]
pub(super) struct PoolSettings {
    pub(super) name: PoolName,
    pub(super) concurrency: usize,
    /// How many destinations the configuration lets it expect.
    pub(super) destinations: usize,
    pub(super) tally: Arc<Tally>,
}

impl PoolSettings {
    pub(super) fn new<'a>(
        config: &Config,
        name: &PoolName,
        destinations: impl Iterator<Item = &'a Destination>,
    ) -> Self {
        let named = config
            .subscriptions
            .iter()
            .filter(|subscription| subscription.pool.as_ref() == Some(name));
        let mut expected: std::collections::HashSet<&Destination> = named
            .map(|subscription| &subscription.destination)
            .collect();
        for destination in destinations.filter(|destination| {
            destination.may_default_to(name) || config.pins.get(*destination) == Some(name)
        }) {
            expected.insert(destination);
        }
        // With the key, endpoints may come at any time.
        let destinations = expected
            .len()
            .max(2 * usize::from(config.keys.is_some() && name.as_ref() == "events_outbound"));
        Self {
            name: name.clone(),
            concurrency: config.pools[name],
            destinations,
            tally: Arc::default(),
        }
    }
}

/// Lowers the pools' concurrency if need be, and returns how many connections may stay open while idle.
///
/// Attempts get half of the files and idle connections a quarter. The rest is slack, for connections that are
/// still opening or closing.
pub(super) fn fit_to_file_limit(pools: &mut [PoolSettings]) -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| {
        usize::try_from(soft).unwrap_or(usize::MAX)
    });
    let files = limit.saturating_sub(OTHER_FILES + 3 * pools.len());
    // A pool with no destination to expect will hardly need its slots.
    let weight = |pool: &PoolSettings| {
        if pool.destinations > 0 {
            pool.concurrency
        } else {
            pool.concurrency.min(4)
        }
    };
    let wanted: usize = pools.iter().map(weight).sum();
    let mut spare = (files / 2).saturating_sub(wanted);
    for pool in pools {
        let own = weight(pool);
        let extra = (pool.concurrency - own).min(spare);
        spare -= extra;
        let fitted = (own * (files / 2).min(wanted) / wanted).max(1) + extra;
        if fitted < own && pool.destinations > 0 {
            tracing::warn!(
                "the concurrency of {} is {fitted}, not {}, as only {limit} files may be open; raise `ulimit -n`",
                pool.name,
                pool.concurrency
            );
        }
        pool.concurrency = fitted;
    }
    (files / 4).min(wanted.max(USUAL_KEEP_ALIVE))
}
