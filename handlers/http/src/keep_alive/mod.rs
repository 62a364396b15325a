//! A cap on the connections that stay open between requests, over all hosts.
//!
//! The HTTP library can cap its pool only per host, which with thousands of hosts is no cap at all.
//! So a request may use the pool only with a permit. Afterwards its host keeps the permit for as
//! long as the pool may keep the connection open, and the host's next request uses it again.
//!
//! A request needs its permit before anyone knows whether the host will answer. So that hosts which
//! hang cannot hold them all, only half of the permits are given on trust. The others are earned: a
//! host that answers a request without a permit gets one for its next request.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use reqwest::Url;

/// How long the pool keeps a connection that is not used.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The pool looks for idle connections once per timeout, so one may last for two.
const LONGEST_IDLE: Duration = IDLE_TIMEOUT.saturating_mul(2);
/// The least time between two searches for permits to take back.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The budget of connections that all clients of a process share. Once it is used up, a request's
/// connection is closed after the request.
#[derive(Clone)]
pub struct KeepAlive(Arc<Mutex<Budget>>);

struct Budget {
    /// The permits that neither a host nor a request has.
    unassigned: usize,
    /// How many permits are held on trust, by requests and by hosts that have failed.
    on_trust: usize,
    max_on_trust: usize,
    /// A host is added with a permit, and is removed by the first sweep that finds it with none.
    hosts: HashMap<HostId, Host>,
    next_sweep: Instant,
}

/// Stands for an origin in one client's pool. It is a hash, so making one takes no lock and leaves
/// nothing to forget.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct HostId(u64);

#[derive(Default)]
struct Host {
    /// When each of its free permits was last used, oldest first. Like the pool with its
    /// connections, it hands out the newest, so those of a past burst grow old and are taken back.
    free: VecDeque<Instant>,
    /// When a request last ended as [`Outcome::MaybeOpen`]. While this is set, the host has one
    /// more permit, on trust, which no request can use.
    failed_at: Option<Instant>,
}

/// What a request has left behind.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// The host has answered in full, so its connection can be used again.
    Answered,
    /// The request failed, and no connection is left.
    Closed,
    /// The request failed, but it may have used HTTP/2, whose one connection stays in the pool.
    MaybeOpen,
}

/// The permit that a request has, if it has one.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Permit {
    /// One of the host's free permits.
    Earned,
    OnTrust,
}

/// A request in flight. When this is dropped, the request's permit goes where `outcome` says.
pub(crate) struct Usage<'a> {
    keep_alive: &'a KeepAlive,
    host: HostId,
    permit: Option<Permit>,
    pub(crate) outcome: Outcome,
}

impl HostId {
    pub(crate) fn new(client_id: usize, url: &Url) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one((client_id, url.scheme(), url.host_str(), url.port())))
    }
}

impl KeepAlive {
    /// A budget of about this many connections.
    pub fn new(connections: usize) -> Self {
        Self(Arc::new(Mutex::new(Budget::new(connections))))
    }

    /// Begins a request. `if_cut_short` is its outcome until the caller sets another.
    pub(crate) fn begin(&self, host: HostId, if_cut_short: Outcome) -> Usage<'_> {
        Usage {
            keep_alive: self,
            host,
            permit: self.budget().take(host, Instant::now()),
            outcome: if_cut_short,
        }
    }

    fn budget(&self) -> MutexGuard<'_, Budget> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Usage<'_> {
    pub(crate) fn may_use_pool(&self) -> bool {
        self.permit.is_some()
    }
}

impl Drop for Usage<'_> {
    fn drop(&mut self) {
        let mut budget = self.keep_alive.budget();
        budget.settle(self.host, self.permit, self.outcome, Instant::now());
    }
}

impl Budget {
    fn new(connections: usize) -> Self {
        Self {
            unassigned: connections,
            on_trust: 0,
            max_on_trust: connections.div_ceil(2),
            hosts: HashMap::new(),
            next_sweep: Instant::now(),
        }
    }

    /// Returns one of the host's free permits, or else one on trust.
    fn take(&mut self, id: HostId, now: Instant) -> Option<Permit> {
        if now >= self.next_sweep {
            self.sweep(now);
        }
        if let Some(host) = self.hosts.get_mut(&id)
            && host.free.pop_back().is_some()
        {
            return Some(Permit::Earned);
        }
        if self.unassigned == 0 || self.on_trust >= self.max_on_trust {
            return None;
        }
        self.unassigned -= 1;
        self.on_trust += 1;
        Some(Permit::OnTrust)
    }

    /// Takes back a request's permit, and gives the host the permit that its outcome calls for.
    fn settle(&mut self, id: HostId, permit: Option<Permit>, outcome: Outcome, now: Instant) {
        if permit.is_some() {
            self.unassigned += 1;
        }
        if permit == Some(Permit::OnTrust) {
            self.on_trust -= 1;
        }
        match outcome {
            Outcome::Answered if self.unassigned > 0 => {
                self.unassigned -= 1;
                self.hosts.entry(id).or_default().free.push_back(now);
            }
            Outcome::MaybeOpen if permit.is_some() => {
                let host = self.hosts.entry(id).or_default();
                let had_failed = host.failed_at.replace(now).is_some();
                if !had_failed {
                    self.unassigned -= 1;
                    self.on_trust += 1;
                }
            }
            Outcome::Answered | Outcome::MaybeOpen | Outcome::Closed => {}
        }
    }

    /// Takes back the permits whose connections the pool must have closed.
    fn sweep(&mut self, now: Instant) {
        self.next_sweep = now + SWEEP_INTERVAL;
        let is_closed = |last_used: &mut Instant| now > *last_used + LONGEST_IDLE;
        self.hosts.retain(|_, host| {
            while host.free.pop_front_if(is_closed).is_some() {
                self.unassigned += 1;
            }
            if host.failed_at.take_if(is_closed).is_some() {
                self.unassigned += 1;
                self.on_trust -= 1;
            }
            !host.free.is_empty() || host.failed_at.is_some()
        });
    }
}
