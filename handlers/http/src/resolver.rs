//! One name lookup per host at a time. A lookup blocks a thread and cannot be cancelled, so without this, requests
//! to a few hosts whose name servers hang would take every thread from all others.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::watch;

use crate::{Error, Reach};

type Answer = Option<Result<Vec<SocketAddr>, String>>;
type LookUp = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Resolver {
    look_up: Arc<LookUp>,
    pending: Arc<Mutex<HashMap<String, watch::Receiver<Answer>>>>,
}

impl Resolver {
    pub(crate) fn system(reach: Option<Reach>) -> Self {
        let look_up = move |host: &str| {
            let is_allowed = |address: &SocketAddr| {
                reach
                    .as_ref()
                    .is_none_or(|reach| reach.includes(address.ip()))
            };
            let allowed: Vec<SocketAddr> =
                (host, 0).to_socket_addrs()?.filter(is_allowed).collect();
            if allowed.is_empty() && reach.is_some() {
                Err(io::Error::other(Error::OutOfReach))
            } else {
                Ok(allowed)
            }
        };
        Self {
            look_up: Arc::new(look_up),
            pending: Arc::default(),
        }
    }

    fn start(&self, host: String) -> watch::Receiver<Answer> {
        let (sender, receiver) = watch::channel(None);
        let resolver = self.clone();
        tokio::task::spawn_blocking(move || {
            let answer = (resolver.look_up)(&host).map_err(|error| error.to_string());
            resolver
                .pending
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .remove(&host);
            sender.send_replace(Some(answer));
        });
        receiver
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let mut pending = self.pending.lock().unwrap_or_else(PoisonError::into_inner);
        let mut answer = pending
            .entry(name.as_str().to_owned())
            .or_insert_with_key(|host| self.start(host.clone()))
            .clone();
        Box::pin(async move {
            let addresses = answer
                .wait_for(Option::is_some)
                .await?
                .clone()
                .unwrap_or(Ok(Vec::new()))?;
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[tokio::test]
    async fn requests_for_one_host_share_a_lookup_and_hold_up_no_other() {
        let (gate, lookups) = (
            Arc::new(std::sync::Barrier::new(2)),
            Arc::new(AtomicUsize::new(0)),
        );
        let (hang, count) = (Arc::clone(&gate), Arc::clone(&lookups));
        let look_up = move |host: &str| {
            if count.fetch_add(usize::from(host == "slow"), Ordering::SeqCst) == 0 && host == "slow"
            {
                hang.wait();
            }
            Ok(vec![SocketAddr::from(([127, 0, 0, 1], 0))])
        };
        let resolver = Resolver {
            look_up: Arc::new(look_up),
            pending: Arc::default(),
        };
        let waiting: Vec<_> = (0..1000)
            .map(|_| resolver.resolve("slow".parse().unwrap()))
            .collect();
        assert_eq!(
            resolver
                .resolve("quick".parse().unwrap())
                .await
                .unwrap()
                .count(),
            1
        );
        gate.wait();
        for request in waiting {
            assert_eq!(request.await.unwrap().count(), 1);
        }
        assert_eq!(lookups.load(Ordering::SeqCst), 1);
    }
}
