//! The leases that a pool holds. The claimer adds them, the renewer extends them, and the recorder
//! removes them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crate::store::claims::Lease;

/// Every lease from its claim until its outcome is written, with a time until which it is sure to
/// hold.
#[derive(Clone, Default)]
pub(super) struct HeldLeases(Arc<Mutex<HashMap<Lease, Instant>>>);

impl HeldLeases {
    pub(super) fn add(&self, leases: impl Iterator<Item = Lease>, until: Instant) {
        self.lock().extend(leases.map(|lease| (lease, until)));
    }

    pub(super) fn all(&self) -> Vec<Lease> {
        self.lock().keys().copied().collect()
    }

    /// Notes that `renewed` hold until `until`. Returns the earliest end among all held leases.
    pub(super) fn mark_renewed(&self, renewed: &[Lease], until: Instant) -> Option<Instant> {
        let mut held = self.lock();
        for lease in renewed {
            // The recorder may have removed the lease while the renewal was under way.
            if let Some(end) = held.get_mut(lease) {
                *end = until;
            }
        }
        held.values().copied().min()
    }

    pub(super) fn is_sure_until(&self, lease: &Lease, time: Instant) -> bool {
        self.lock().get(lease).is_some_and(|until| *until >= time)
    }

    pub(super) fn remove(&self, leases: impl Iterator<Item = Lease>) {
        let mut held = self.lock();
        for lease in leases {
            held.remove(&lease);
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Lease, Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
