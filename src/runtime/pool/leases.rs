//! The leases that a pool holds.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crate::store::claims::Lease;

/// Every lease from its claim until its outcome is written, with a time until which it is sure to hold.
#[derive(Clone, Default)]
pub(super) struct HeldLeases(Arc<Mutex<HashMap<Lease, Instant>>>);

impl HeldLeases {
    pub(super) fn add(&self, leases: impl Iterator<Item = Lease>, until: Instant) {
        self.lock().extend(leases.map(|lease| (lease, until)));
    }

    pub(super) fn is_sure_until(&self, lease: &Lease, time: Instant) -> bool {
        self.lock().get(lease).is_some_and(|until| *until >= time)
    }

    pub(super) fn remove(&self, leases: impl Iterator<Item = Lease>) {
        let mut held = self.lock();
        leases.for_each(|lease| _ = held.remove(&lease));
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, HashMap<Lease, Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
