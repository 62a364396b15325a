//! What a pool shares with its children.

use std::sync::Arc;

use ractor::ActorRef;

use super::leases::HeldLeases;
use super::messages::Message;
use crate::policy::names::PoolName;
use crate::runtime::Context;
use crate::telemetry::metrics::PoolMeter;

/// What a pool's children start with.
#[derive(Clone)]
pub(super) struct PoolContext {
    pub(super) name: PoolName,
    pub(super) context: Arc<Context>,
    pub(super) actor: ActorRef<Message>,
    pub(super) held: HeldLeases,
    pub(super) meter: PoolMeter,
    pub(super) tally: Arc<crate::runtime::tally::Tally>,
}

impl PoolContext {
    pub(super) fn link(&self, purpose: &str) -> crate::store::Link {
        crate::store::Link::new(&self.context.url, format!("{} {purpose}", self.name))
    }
}
