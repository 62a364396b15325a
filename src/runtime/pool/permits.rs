//! The permits that one claim has reserved at destinations that have a `rate`.
//!
//! A permit is the right to start one attempt, no sooner than a certain time. The database keeps,
//! for each destination, the time up to which the fleet has reserved permits.

use std::collections::HashMap;
use std::time::Instant;

use crate::policy::limits::Rate;
use crate::policy::names::Destination;
use crate::policy::pool::Plan;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::limits::{self, PermitBatch};
use crate::store::{self, Connection, Link};

#[derive(Default)]
pub(super) struct Reservations {
    /// The permits that are reserved and not yet given to a job.
    reserved: HashMap<Destination, Reserved>,
    /// The destinations that have no permits yet, and when each will have.
    refused: HashMap<Destination, Instant>,
}

struct Reserved {
    remaining: PermitBatch,
    next_permit: Instant,
}

impl Reservations {
    /// Reserves a permit for each row of the plan that needs one, at the destinations that have any.
    pub(super) async fn make(link: &mut Link, plan: &Plan<Route>) -> store::Result<Self> {
        let mut reservations = Self::default();
        let batches = needed_permits(plan);
        if batches.is_empty() {
            return Ok(reservations);
        }

        let reserve = async |db: &mut Connection| {
            limits::reserve_permits(db, &batches, Rate::RESERVE_AHEAD).await
        };
        let answers = link.run(reserve).await?;
        let now = Instant::now();
        for (batch, answer) in batches.into_iter().zip(answers) {
            let destination = batch.destination.clone();
            let ends_in = seconds(answer.ends_in_seconds);
            if answer.is_reserved {
                let length = batch.gap * batch.count as u32;
                let reserved = Reserved {
                    remaining: batch,
                    next_permit: now + ends_in.saturating_sub(length),
                };
                reservations.reserved.insert(destination, reserved);
            } else {
                let wait = ends_in.saturating_sub(Rate::RESERVE_AHEAD);
                reservations.refused.insert(destination, now + wait);
            }
        }
        Ok(reservations)
    }

    /// If the destination had no permits, when to ask again.
    pub(super) fn refused_until(&self, route: &Route) -> Option<Instant> {
        self.refused.get(&route.destination).copied()
    }

    /// Takes the destination's next permit, and returns its time. Returns `None` if the destination
    /// has no rate.
    pub(super) fn take_permit(&mut self, route: &Route) -> Option<Instant> {
        let reserved = self.reserved.get_mut(&route.destination)?;
        let permit = reserved.next_permit;
        reserved.next_permit += reserved.remaining.gap;
        reserved.remaining.count -= 1;
        Some(permit)
    }

    /// How many permits each destination has left, because the claim found too few rows.
    pub(super) fn unused(self) -> Vec<(Destination, usize)> {
        let mut unused = Vec::new();
        for Reserved { remaining, .. } in self.reserved.into_values() {
            if remaining.count > 0 {
                unused.push((remaining.destination, remaining.count));
            }
        }
        unused
    }
}

/// For each destination of the plan that has a rate, the permits that its lanes need together.
fn needed_permits(plan: &Plan<Route>) -> Vec<PermitBatch> {
    let mut batches: Vec<PermitBatch> = Vec::new();
    for lane in &plan.lanes {
        let Some(rate) = lane.route.limits.rate else {
            continue;
        };
        if let Some(last) = batches.last_mut()
            && last.destination == lane.route.destination
        {
            last.count += lane.count;
            continue;
        }
        batches.push(PermitBatch {
            destination: lane.route.destination.clone(),
            gap: rate.gap,
            count: lane.count,
        });
    }
    batches
}
