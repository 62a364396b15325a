//! A cap on the connections that stay open between requests, over all hosts.
//!
//! The HTTP library can cap its pool only per host, which with thousands of hosts is no cap at all.
//! So a request may use the pool only with a permit. Afterwards its host keeps the permit for as
//! long as the pool may keep the connection open, and the host's next request uses it again.
//!
//! A request needs its permit before anyone knows whether the host will answer. So that hosts which
//! hang cannot hold them all, only half of the permits are given on trust. The others are earned: a
//! host that answers a request without a permit gets one for its next request.
//!
//! The library cannot close one host's connections early either. Hosts that each had one request
//! would therefore hold all the permits, and a busy host would need a new connection for every
//! request. So there are two pools, each with half of the permits, and the second keeps a connection
//! only for a moment.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use reqwest::Url;

/// The least time between two searches for permits to take back.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Which of a client's two pools is meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pool {
    Lasting,
    /// For the requests that get no permit for the other.
    Brief,
}

/// The budget of connections that all clients of a process share. Once it is used up, a request's
/// connection is closed after the request.
#[derive(Clone)]
pub struct KeepAlive(Arc<Mutex<Budgets>>);

struct Budgets {
    lasting: Budget,
    brief: Budget,
}

/// The permits for one pool.
struct Budget {
    /// How long that pool may keep a connection that is not used.
    longest_idle: Duration,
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
    permit: Option<(Pool, Permit)>,
    pub(crate) outcome: Outcome,
}

impl Pool {
    pub(crate) const fn idle_timeout(self) -> Duration {
        match self {
            Self::Lasting => Duration::from_secs(30),
            Self::Brief => Duration::from_millis(250),
        }
    }

    /// A pool looks for idle connections once per timeout, so one may last for two.
    const fn longest_idle(self) -> Duration {
        self.idle_timeout().saturating_mul(2)
    }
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
        Self(Arc::new(Mutex::new(Budgets::new(connections))))
    }

    /// Begins a request. `if_cut_short` is its outcome until the caller sets another.
    pub(crate) fn begin(&self, host: HostId, if_cut_short: Outcome) -> Usage<'_> {
        Usage {
            keep_alive: self,
            host,
            permit: self.budgets().take(host, Instant::now()),
            outcome: if_cut_short,
        }
    }

    fn budgets(&self) -> MutexGuard<'_, Budgets> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Usage<'_> {
    /// The pool that the request may use, if any.
    pub(crate) fn pool(&self) -> Option<Pool> {
        self.permit.map(|(pool, _)| pool)
    }
}

impl Drop for Usage<'_> {
    fn drop(&mut self) {
        let mut budgets = self.keep_alive.budgets();
        budgets.settle(self.host, self.permit, self.outcome, Instant::now());
    }
}

impl Budgets {
    fn new(connections: usize) -> Self {
        Self {
            lasting: Budget::new(Pool::Lasting, connections.div_ceil(2)),
            brief: Budget::new(Pool::Brief, connections / 2),
        }
    }

    fn take(&mut self, id: HostId, now: Instant) -> Option<(Pool, Permit)> {
        if let Some(permit) = self.lasting.take(id, now) {
            return Some((Pool::Lasting, permit));
        }
        Some((Pool::Brief, self.brief.take(id, now)?))
    }

    /// A host that answers without a lasting permit may earn one of each kind.
    fn settle(&mut self, id: HostId, held: Option<(Pool, Permit)>, outcome: Outcome, now: Instant) {
        if let Some((Pool::Lasting, permit)) = held {
            self.lasting.settle(id, Some(permit), outcome, now);
            return;
        }
        self.lasting.settle(id, None, outcome, now);
        let permit = held.map(|(_, permit)| permit);
        self.brief.settle(id, permit, outcome, now);
    }
}

impl Budget {
    fn new(pool: Pool, connections: usize) -> Self {
        Self {
            longest_idle: pool.longest_idle(),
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
        let longest_idle = self.longest_idle;
        let is_closed = |last_used: &mut Instant| now > *last_used + longest_idle;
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
