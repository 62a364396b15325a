//! The stretches of time that one claim has booked at destinations with a `rate`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::plan::Plan;
use crate::policy::limits::Rate;
use crate::policy::names::Destination;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::limits::{self, PermitBatch};
use crate::store::{self, Link};

/// Another worker may give its booking back, so a long wait is not taken on trust.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(1);

struct Booked {
    /// Its count is the turns that are not yet handed out.
    rest: PermitBatch,
    next_permit: Instant,
}

/// By route number.
#[derive(Default)]
pub(super) struct Reservations(HashMap<usize, Booked>);

impl Reservations {
    /// Books what the plan asks for, and cuts from it what cannot be booked yet.
    pub(super) async fn make(link: &mut Link, plan: &mut Plan) -> store::Result<Self> {
        let (mut numbers, mut stretches) = (Vec::new(), Vec::<PermitBatch>::new());
        for (ask, route) in plan.asks.iter().zip(&plan.routes) {
            let Some(Rate { gap }) = route.limits.rate else {
                continue;
            };
            match stretches
                .last_mut()
                .filter(|last| last.destination == ask.destination)
            {
                Some(stretch) => stretch.count += ask.count,
                None => {
                    numbers.push(route.number);
                    stretches.push(PermitBatch {
                        destination: ask.destination.clone(),
                        gap,
                        count: ask.count,
                    });
                }
            }
        }
        if stretches.is_empty() {
            return Ok(Self::default());
        }

        let answers = link
            .run(async |db| limits::reserve_permits(db, &stretches, Rate::BOOK_AHEAD).await)
            .await?;
        let (now, mut booked) = (Instant::now(), HashMap::new());
        for ((number, rest), answer) in numbers.into_iter().zip(stretches).zip(answers) {
            let ends_in = seconds(answer.ends_in_seconds);
            if answer.is_reserved {
                let next_permit = now + ends_in.saturating_sub(rest.gap * rest.count as u32);
                booked.insert(number, Booked { rest, next_permit });
            } else {
                plan.postponed.push((
                    number,
                    now + ends_in
                        .saturating_sub(Rate::BOOK_AHEAD)
                        .min(LONGEST_POSTPONEMENT),
                ));
            }
        }
        for (ask, route) in plan.asks.iter_mut().zip(&plan.routes) {
            if route.limits.rate.is_some() && !booked.contains_key(&route.number) {
                ask.count = 0;
            }
        }
        Ok(Self(booked))
    }

    /// When the destination's next row may start; `None` if it has no rate.
    pub(super) fn next_permit(&mut self, route: &Route) -> Option<Instant> {
        let booked = self.0.get_mut(&route.number)?;
        let turn = booked.next_permit;
        booked.next_permit += booked.rest.gap;
        booked.rest.count -= 1;
        Some(turn)
    }

    pub(super) fn unused(self) -> Vec<(Destination, usize)> {
        self.0
            .into_values()
            .filter(|booked| booked.rest.count > 0)
            .map(|booked| (booked.rest.destination, booked.rest.count))
            .collect()
    }
}
