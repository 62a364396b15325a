//! Renews a pool's leases, on a connection that nothing else can block.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{Family, Step};
use crate::store::claims::Lease;
use crate::store::{Link, outcomes};

/// Every lease from its claim until its outcome is written.
#[derive(Clone, Default)]
pub(super) struct Held(Arc<Mutex<HashSet<Lease>>>);

impl Held {
    pub(super) fn add(&self, leases: impl Iterator<Item = Lease>) {
        self.lock().extend(leases);
    }

    pub(super) fn remove(&self, leases: impl Iterator<Item = Lease>) {
        let mut held = self.lock();
        leases.for_each(|lease| _ = held.remove(&lease));
    }

    fn lock(&self) -> MutexGuard<'_, HashSet<Lease>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Renewer;

pub(super) struct Renew;

impl Actor for Renewer {
    type Msg = Renew;
    type State = (Family, Link);
    type Arguments = Family;

    async fn pre_start(&self, myself: ActorRef<Renew>, family: Family) -> Result<Self::State, ActorProcessingErr> {
        myself.cast(Renew)?;
        // A silent connection is given up while there is still time to renew on another.
        let link = family.link("renewer").with_deadline(family.context.settings.lease / 3);
        Ok((family, link))
    }

    async fn handle(&self, myself: ActorRef<Renew>, _: Renew, (family, link): &mut Self::State) -> Step {
        let (lease, started) = (family.context.settings.lease, Instant::now());
        let leases: Vec<Lease> = family.held.lock().iter().copied().collect();
        let is_renewed =
            leases.is_empty() || link.run(async |db| outcomes::renew(db, &leases, lease).await).await.is_ok();
        let pause =
            if is_renewed { (lease / 3).saturating_sub(started.elapsed()) } else { link.retry_delay().min(lease / 10) };
        myself.send_after(pause, || Renew);
        Ok(())
    }
}
