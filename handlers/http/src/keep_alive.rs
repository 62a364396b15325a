//! A cap on the connections that stay open between requests, over all hosts.
//!
//! The client's pool can only be capped per host, which with thousands of hosts is no cap. So a request may use the
//! pool only with a permit, and a host keeps its permits for as long as the pool may keep its connections.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// The budget that all clients of a process share. Past it, a request's connection is closed after it.
#[derive(Clone)]
pub struct KeepAlive(Arc<Mutex<Ledger>>);

struct Ledger {
    unused: usize,
    numbers: HashMap<String, usize>,
    hosts: Vec<Host>,
    next_sweep: Instant,
}

struct Host {
    permits: usize,
    in_use: usize,
    last_used: Instant,
}

pub(crate) struct Permit<'a>(&'a KeepAlive, usize);

impl KeepAlive {
    /// A budget of about this many connections.
    pub fn new(connections: usize) -> Self {
        let ledger = Ledger {
            unused: connections,
            numbers: HashMap::new(),
            hosts: Vec::new(),
            next_sweep: Instant::now(),
        };
        Self(Arc::new(Mutex::new(ledger)))
    }

    /// The number by which a host's permits are asked for.
    pub(crate) fn register(&self, host: String) -> usize {
        let Ledger { numbers, hosts, .. } = &mut *self.ledger();
        *numbers.entry(host).or_insert_with(|| {
            hosts.push(Host {
                permits: 0,
                in_use: 0,
                last_used: Instant::now(),
            });
            hosts.len() - 1
        })
    }

    pub(crate) fn permit(&self, number: usize, now: Instant) -> Option<Permit<'_>> {
        let ledger = &mut *self.ledger();
        if ledger.hosts[number].in_use == ledger.hosts[number].permits {
            if ledger.unused == 0 && now >= ledger.next_sweep {
                ledger.sweep(now);
            }
            ledger.unused = ledger.unused.checked_sub(1)?;
            ledger.hosts[number].permits += 1;
        }
        ledger.hosts[number].in_use += 1;
        Some(Permit(self, number))
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Ledger {
    fn sweep(&mut self, now: Instant) {
        self.next_sweep = now + Duration::from_secs(1);
        // The pool looks for idle connections once per timeout, so one may last for two.
        for host in self
            .hosts
            .iter_mut()
            .filter(|host| host.in_use == 0 && now > host.last_used + IDLE_TIMEOUT * 2)
        {
            self.unused += std::mem::take(&mut host.permits);
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let host = &mut self.0.ledger().hosts[self.1];
        host.in_use -= 1;
        host.last_used = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_keeps_its_permits_until_its_connections_have_closed() {
        let (budget, now) = (KeepAlive::new(1), Instant::now());
        let (a, b) = (budget.register("a".into()), budget.register("b".into()));
        let first = budget.permit(a, now);
        assert!(first.is_some() && budget.permit(a, now).is_none());
        drop(first);
        assert!(budget.permit(b, now).is_none() && budget.permit(a, now).is_some());
        assert!(budget.permit(b, now + IDLE_TIMEOUT * 3).is_some());
    }
}
