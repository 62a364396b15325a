//! The permits that one claim has reserved at destinations that have a `rate`.
//!
//! A permit is the right to start one attempt, no sooner than a certain time. The database keeps,
//! for each destination, the time up to which the fleet has reserved permits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::plan::{Plan, Postponed};
use crate::policy::limits::Rate;
use crate::policy::names::Destination;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::limits::{self, PermitBatch};
use crate::store::{self, Connection, Link};

/// A pool that was refused permits asks again within this time, however long it was told to wait.
/// Another worker may return its permits meanwhile.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(1);

/// The permits that are reserved and not yet given to a job, by route number.
#[derive(Default)]
pub(super) struct Reservations(HashMap<usize, Reserved>);

struct Reserved {
    remaining: PermitBatch,
    next_permit: Instant,
}

impl Reservations {
    /// Reserves a permit for each row of the plan that needs one. If a destination has no permits
    /// yet, its rows are taken out of the plan, and it is returned as postponed.
    pub(super) async fn make(
        link: &mut Link,
        plan: &mut Plan,
    ) -> store::Result<(Self, Vec<Postponed>)> {
        let mut reservations = Self::default();
        let mut postponed = Vec::new();
        let (route_numbers, batches) = needed_permits(plan);
        if batches.is_empty() {
            return Ok((reservations, postponed));
        }

        let reserve = async |db: &mut Connection| {
            limits::reserve_permits(db, &batches, Rate::RESERVE_AHEAD).await
        };
        let answers = link.run(reserve).await?;
        let now = Instant::now();
        for ((route_number, batch), answer) in route_numbers.into_iter().zip(batches).zip(answers) {
            let ends_in = seconds(answer.ends_in_seconds);
            if answer.is_reserved {
                let length = batch.gap * batch.count as u32;
                let reserved = Reserved {
                    remaining: batch,
                    next_permit: now + ends_in.saturating_sub(length),
                };
                reservations.0.insert(route_number, reserved);
            } else {
                let wait = ends_in.saturating_sub(Rate::RESERVE_AHEAD);
                let until = now + wait.min(LONGEST_POSTPONEMENT);
                postponed.push(Postponed {
                    route_number,
                    until,
                });
            }
        }
        for (lane, route) in plan.lanes.iter_mut().zip(&plan.routes) {
            if route.limits.rate.is_some() && !reservations.0.contains_key(&route.number) {
                lane.count = 0;
            }
        }
        Ok((reservations, postponed))
    }

    /// Takes the destination's next permit, and returns its time. Returns `None` if the destination
    /// has no rate.
    pub(super) fn take_permit(&mut self, route: &Route) -> Option<Instant> {
        let reserved = self.0.get_mut(&route.number)?;
        let permit = reserved.next_permit;
        reserved.next_permit += reserved.remaining.gap;
        reserved.remaining.count -= 1;
        Some(permit)
    }

    /// How many permits each destination has left, because the claim found too few rows.
    pub(super) fn unused(self) -> Vec<(Destination, usize)> {
        let mut unused = Vec::new();
        for Reserved { remaining, .. } in self.0.into_values() {
            if remaining.count > 0 {
                unused.push((remaining.destination, remaining.count));
            }
        }
        unused
    }
}

/// For each destination of the plan that has a rate: its route's number, and the permits that its
/// lanes need together. The two lists are in the same order.
fn needed_permits(plan: &Plan) -> (Vec<usize>, Vec<PermitBatch>) {
    let mut route_numbers = Vec::new();
    let mut batches: Vec<PermitBatch> = Vec::new();
    for (lane, route) in plan.lanes.iter().zip(&plan.routes) {
        let Some(rate) = route.limits.rate else {
            continue;
        };
        if let Some(last) = batches.last_mut()
            && last.destination == lane.destination
        {
            last.count += lane.count;
            continue;
        }
        route_numbers.push(route.number);
        batches.push(PermitBatch {
            destination: lane.destination.clone(),
            gap: rate.gap,
            count: lane.count,
        });
    }
    (route_numbers, batches)
}
