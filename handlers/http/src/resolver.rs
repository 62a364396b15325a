//! Looks up host names, with at most one lookup of each name in progress.
//!
//! A lookup blocks a thread and cannot be cancelled. If every request had a lookup of its own,
//! requests to a few hosts whose name servers hang would take every thread from all the others.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::watch;

use crate::error::Error;
use crate::reach::Reach;

/// The addresses of a name, or why there are none.
type Answer = Result<Vec<SocketAddr>, String>;
/// Holds `None` until its lookup has ended.
type PendingAnswer = watch::Receiver<Option<Answer>>;
type LookUp = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Resolver {
    look_up: Arc<LookUp>,
    /// The lookups in progress, by host name.
    pending: Arc<Mutex<HashMap<String, PendingAnswer>>>,
}

impl Resolver {
    /// Uses the system's resolver. With a `reach`, it leaves out the addresses beyond that reach.
    pub(crate) fn system(reach: Option<Reach>) -> Self {
        Self::new(move |host| look_up_within(host, reach.as_ref()))
    }

    fn new(look_up: impl Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static) -> Self {
        Self {
            look_up: Arc::new(look_up),
            pending: Arc::default(),
        }
    }

    /// Joins the lookup of `host` that is in progress, or starts one.
    fn join_or_start(&self, host: &str) -> PendingAnswer {
        let mut pending = self.pending();
        if let Some(answer) = pending.get(host) {
            return answer.clone();
        }
        let answer = self.start(host.to_owned());
        pending.insert(host.to_owned(), answer.clone());
        answer
    }

    fn start(&self, host: String) -> PendingAnswer {
        let (sender, receiver) = watch::channel(None);
        let resolver = self.clone();
        tokio::task::spawn_blocking(move || {
            let answer = (resolver.look_up)(&host).map_err(|error| error.to_string());
            resolver.pending().remove(&host);
            sender.send_replace(Some(answer));
        });
        receiver
    }

    fn pending(&self) -> MutexGuard<'_, HashMap<String, PendingAnswer>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let mut pending = self.join_or_start(name.as_str());
        Box::pin(async move {
            let answer = pending.wait_for(Option::is_some).await?.clone();
            let addresses = answer.transpose()?.unwrap_or_default();
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

fn look_up_within(host: &str, reach: Option<&Reach>) -> io::Result<Vec<SocketAddr>> {
    let mut addresses: Vec<SocketAddr> = (host, 0).to_socket_addrs()?.collect();
    if let Some(reach) = reach {
        addresses.retain(|address| reach.includes(address.ip()));
        if addresses.is_empty() {
            return Err(io::Error::other(Error::OutOfReach));
        }
    }
    Ok(addresses)
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[tokio::test]
    async fn requests_for_one_host_share_a_lookup_and_hold_up_no_other() {
        let release = Arc::new(Barrier::new(2));
        let slow_lookups = Arc::new(AtomicUsize::new(0));
        let resolver = Resolver::new({
            let release = Arc::clone(&release);
            let slow_lookups = Arc::clone(&slow_lookups);
            move |host| {
                // The first lookup of `slow` hangs until the test releases it.
                if host == "slow" && slow_lookups.fetch_add(1, Ordering::SeqCst) == 0 {
                    release.wait();
                }
                Ok(vec![SocketAddr::from(([127, 0, 0, 1], 0))])
            }
        });
        let resolve = |host: &str| resolver.resolve(host.parse().unwrap());

        let waiting: Vec<_> = (0..1000).map(|_| resolve("slow")).collect();
        assert_eq!(resolve("quick").await.unwrap().count(), 1);

        release.wait();
        for request in waiting {
            assert_eq!(request.await.unwrap().count(), 1);
        }
        assert_eq!(slow_lookups.load(Ordering::SeqCst), 1);
    }
}
