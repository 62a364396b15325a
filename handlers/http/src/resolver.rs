//! Gives the HTTP library the addresses of a host name, without those that are out of reach.

use outboxd_lookup::{Source, look_up};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::error::Error;
use crate::reach::Reach;

#[derive(Clone)]
pub(crate) struct Resolver {
    /// Only a client for URLs from outside has one.
    pub(crate) reach: Option<Reach>,
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let reach = self.reach.clone();
        Box::pin(async move {
            let source = match reach {
                Some(_) => Source::Outside,
                None => Source::Configuration,
            };
            let mut addresses = look_up(name.as_str(), source).await?;
            if let Some(reach) = reach {
                addresses.retain(|address| reach.includes(address.ip()));
                if addresses.is_empty() {
                    return Err(Error::OutOfReach.into());
                }
            }
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}
