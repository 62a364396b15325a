//! How much each pool may do at once, within the process's limit on open files.

use std::collections::HashSet;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit};

use super::tally::Tally;
use crate::config::Config;
use crate::policy::names::{Destination, PoolName};
use crate::policy::pool::Capacity;

/// Files that are kept for the database, name lookups, logs and the runtime.
const OTHER_FILES: usize = 40;
/// Files that are kept for each pool's own connections to the database.
const FILES_PER_POOL: usize = 4;
/// The limit on open files to assume if it cannot be read.
const USUAL_FILE_LIMIT: usize = 1024;
/// The most idle connections, unless the pools have more slots than this. Even where files are
/// plentiful, each open connection costs memory.
const USUAL_KEEP_ALIVE: usize = 2048;
/// A pool that expects no destination will hardly use its slots, so it is sure of only this many.
const SLOTS_OF_UNUSED_POOL: usize = 4;

#[derive(Clone)]
pub(super) struct PoolSettings {
    pub(super) name: PoolName,
    /// Its `destinations` are those that the pool can expect, going by the configuration.
    pub(super) capacity: Capacity,
    pub(super) tally: Arc<Tally>,
}

impl PoolSettings {
    /// `destinations` are all that this worker can deliver to, in any pool.
    pub(super) fn new(config: &Config, name: &PoolName, destinations: &[Destination]) -> Self {
        let mut expected = HashSet::new();
        for subscription in &config.subscriptions {
            if subscription.pool.as_ref() == Some(name) {
                expected.insert(&subscription.destination);
            }
        }
        for destination in destinations {
            let is_pinned_here = config.pins.get(destination) == Some(name);
            if is_pinned_here || destination.may_default_to(name) {
                expected.insert(destination);
            }
        }
        let mut expected_count = expected.len();
        // A worker that has the key to sealed endpoints may be given new endpoints at any time.
        if config.keys.is_some() && name.as_ref() == "events_outbound" {
            expected_count = expected_count.max(2);
        }
        let size = config.pools[name];
        Self {
            name: name.clone(),
            capacity: Capacity {
                concurrency: size.concurrency,
                overflow: size.overflow,
                destinations: expected_count,
            },
            tally: Arc::default(),
        }
    }

    /// The slots that the pool is likely to use.
    fn needed_slots(&self) -> usize {
        let capacity = self.capacity;
        if capacity.destinations > 0 {
            capacity.concurrency
        } else {
            capacity.concurrency.min(SLOTS_OF_UNUSED_POOL)
        }
    }
}

/// Lowers the pools' concurrency and overflow if need be, and returns how many connections may stay open while
/// they are idle.
///
/// Attempts get half of the files, and idle connections a quarter. The rest is slack, for
/// connections that are still opening or closing.
pub(super) fn fit_to_file_limit(pools: &mut [PoolSettings]) -> usize {
    let limit = file_limit();
    let files = limit.saturating_sub(OTHER_FILES + FILES_PER_POOL * pools.len());
    let total_needed: usize = pools.iter().map(PoolSettings::needed_slots).sum();
    let total_granted = (files / 2).min(total_needed);
    let mut spare = files / 2 - total_granted;
    for pool in pools.iter_mut() {
        // Each pool gets the same fraction of what it needs. Spare files go to the pools that
        // asked for more than they are likely to use.
        let needed = pool.needed_slots();
        let granted = (needed * total_granted / total_needed).max(1);
        let extra = (pool.capacity.concurrency - needed).min(spare);
        spare -= extra;
        let fitted = granted + extra;
        if fitted < needed && pool.capacity.destinations > 0 {
            tracing::warn!(
                "the concurrency of {} is {fitted}, not {}, as only {limit} files may be open; \
                 raise `ulimit -n`",
                pool.name,
                pool.capacity.concurrency
            );
        }
        pool.capacity.concurrency = fitted;
    }
    fit_overflows(pools, spare, limit);
    // Half of these are for hosts that are busy, and close within a moment of their last use.
    (files / 4).min(2 * total_needed.max(USUAL_KEEP_ALIVE))
}

/// Shares out the files that the slots have left over, first to the pools that expect the most
/// destinations.
fn fit_overflows(pools: &mut [PoolSettings], mut spare: usize, limit: usize) {
    let mut pools: Vec<&mut PoolSettings> = pools.iter_mut().collect();
    pools.sort_by_key(|pool| std::cmp::Reverse(pool.capacity.destinations));
    for pool in pools {
        let fitted = pool.capacity.overflow.min(spare);
        spare -= fitted;
        if fitted < pool.capacity.overflow && pool.capacity.destinations > 1 {
            let message = format!(
                "the overflow of {} is {fitted}, not {}, as only {limit} files may be open",
                pool.name, pool.capacity.overflow
            );
            // With less than one for each destination, those that hang can take slots.
            if fitted < pool.capacity.destinations {
                tracing::warn!("{message}; raise `ulimit -n`");
            } else {
                tracing::info!("{message}");
            }
        }
        pool.capacity.overflow = fitted;
    }
}

fn file_limit() -> usize {
    match getrlimit(Resource::RLIMIT_NOFILE) {
        Ok((soft, _hard)) => usize::try_from(soft).unwrap_or(usize::MAX),
        Err(_) => USUAL_FILE_LIMIT,
    }
}
