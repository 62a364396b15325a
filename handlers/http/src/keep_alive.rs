//! A cap on the connections that stay open between requests, over all hosts.
//!
//! The HTTP library can cap its pool only per host, which with thousands of hosts is no cap at all.
//! So a request may use the pool only with a permit. A host keeps its permits for as long as the
//! pool may keep that host's connections open.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How long the pool keeps a connection that is not used.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The least time between two searches for permits to take back.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The budget of connections that all clients of a process share. Once it is used up, a request's
/// connection is closed after the request.
#[derive(Clone)]
pub struct KeepAlive(Arc<Mutex<Budget>>);

struct Budget {
    /// The permits that no host has.
    unassigned: usize,
    ids: HashMap<String, HostId>,
    hosts: Vec<Host>,
    next_sweep: Instant,
}

/// A host's index in [`Budget::hosts`].
#[derive(Clone, Copy)]
pub(crate) struct HostId(usize);

struct Host {
    permits: usize,
    /// How many of its permits belong to requests in flight.
    in_use: usize,
    last_used: Instant,
}

/// Lets one request use the pool. When it is dropped, it goes back to its host.
pub(crate) struct Permit<'a> {
    keep_alive: &'a KeepAlive,
    host: HostId,
}

impl KeepAlive {
    /// A budget of about this many connections.
    pub fn new(connections: usize) -> Self {
        let budget = Budget {
            unassigned: connections,
            ids: HashMap::new(),
            hosts: Vec::new(),
            next_sweep: Instant::now(),
        };
        Self(Arc::new(Mutex::new(budget)))
    }

    /// Returns the id with which to ask for a host's permits. One name always gets the same id.
    pub(crate) fn register(&self, name: String) -> HostId {
        let mut budget = self.budget();
        if let Some(id) = budget.ids.get(&name) {
            return *id;
        }
        let id = HostId(budget.hosts.len());
        budget.hosts.push(Host {
            permits: 0,
            in_use: 0,
            last_used: Instant::now(),
        });
        budget.ids.insert(name, id);
        id
    }

    /// Returns one of the host's own permits that is free, or else one that no host has.
    pub(crate) fn permit(&self, host: HostId, now: Instant) -> Option<Permit<'_>> {
        let HostId(index) = host;
        let mut budget = self.budget();
        if budget.hosts[index].in_use == budget.hosts[index].permits {
            if budget.unassigned == 0 && now >= budget.next_sweep {
                budget.sweep(now);
            }
            if budget.unassigned == 0 {
                return None;
            }
            budget.unassigned -= 1;
            budget.hosts[index].permits += 1;
        }
        budget.hosts[index].in_use += 1;
        Some(Permit {
            keep_alive: self,
            host,
        })
    }

    fn budget(&self) -> MutexGuard<'_, Budget> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Budget {
    /// Takes back the permits of the hosts whose connections the pool must have closed.
    fn sweep(&mut self, now: Instant) {
        self.next_sweep = now + SWEEP_INTERVAL;
        for host in &mut self.hosts {
            // The pool looks for idle connections once per timeout, so one may last for two.
            let is_closed = host.in_use == 0 && now > host.last_used + IDLE_TIMEOUT * 2;
            if is_closed {
                self.unassigned += host.permits;
                host.permits = 0;
            }
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut budget = self.keep_alive.budget();
        let host = &mut budget.hosts[self.host.0];
        host.in_use -= 1;
        host.last_used = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_keeps_its_permits_until_its_connections_have_closed() {
        let budget = KeepAlive::new(1);
        let now = Instant::now();
        let a = budget.register("a".into());
        let b = budget.register("b".into());

        let first = budget.permit(a, now);
        assert!(first.is_some());
        assert!(budget.permit(a, now).is_none());

        drop(first);
        assert!(budget.permit(b, now).is_none());
        assert!(budget.permit(a, now).is_some());
        assert!(budget.permit(b, now + IDLE_TIMEOUT * 3).is_some());
    }
}
