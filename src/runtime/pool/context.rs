//! What a pool shares with its children.

use std::sync::Arc;
use std::time::Duration;

use ractor::ActorRef;

use super::leases::HeldLeases;
use super::messages::Message;
use crate::policy::names::PoolName;
use crate::runtime::Context;
use crate::runtime::tally::Tally;
use crate::store::Link;
use crate::telemetry::metrics::PoolMeter;

#[derive(Clone)]
pub(super) struct PoolContext {
    pub(super) name: PoolName,
    pub(super) worker: Arc<Context>,
    /// The pool itself.
    pub(super) actor: ActorRef<Message>,
    pub(super) leases: HeldLeases,
    pub(super) meter: PoolMeter,
    pub(super) tally: Arc<Tally>,
}

impl PoolContext {
    /// A connection for one of the pool's children.
    pub(super) fn link(&self, purpose: &str) -> Link {
        self.worker.link(&format!("{} {purpose}", self.name))
    }

    /// How long a lease lasts.
    pub(super) fn lease(&self) -> Duration {
        self.worker.settings.lease
    }
}
