//! Deciding what to claim.
//!
//! A claim serves the lines one after another, and the destinations of each line round-robin. Each
//! destination gets what `offers` allows it.

use std::sync::Arc;
use std::time::Instant;

use super::claims::{PendingClaim, PendingLane};
use super::lanes::{Position, Tenant};
use super::lines::{Line, Place, Want};
use super::memory;
use super::offers::{Offer, Planned};
use super::queue::{Demand, Precedence};
use super::{QueueId, Route, Schedule};

const MAX_CLAIM_LANES: usize = 256;

/// What to claim.
pub(crate) struct Plan<R> {
    /// The lanes of one destination stand together.
    pub(crate) lanes: Vec<LaneClaim<R>>,
    /// The claim stops after the row that brings it to this size.
    pub(crate) max_bytes: usize,
}

/// What a claim wants of one lane: up to `count` rows, starting at `from`.
pub(crate) struct LaneClaim<R> {
    pub(crate) route: Arc<R>,
    pub(crate) tenant: Tenant,
    pub(crate) from: Position,
    pub(crate) count: usize,
    /// The claim passes over larger rows.
    pub(crate) max_row_bytes: Option<usize>,
    /// The lane should give a row that was never tried, in place of its first. A probe of an open
    /// breaker asks for this, as the old rows may be the trouble.
    pub(crate) wants_untried: bool,
}

/// A plan in the making.
struct Draft<R> {
    lanes: Vec<LaneClaim<R>>,
    pending: Vec<PendingLane>,
    planned: Planned,
}

impl<R: Route, W> Schedule<R, W> {
    /// What to claim now, if anything. No other claim is planned until this one is answered.
    pub(crate) fn plan(&mut self, now: Instant) -> Option<Plan<R>> {
        if self.claim.is_some() || self.is_draining {
            return None;
        }
        let mut draft = Draft {
            lanes: Vec::new(),
            pending: Vec::new(),
            planned: Planned::new(self.load()),
        };
        for line in Line::ALL {
            if memory::admits_line(&self.totals, line) {
                self.serve(line, &mut draft, now);
            }
        }
        if draft.lanes.is_empty() {
            return None;
        }
        let max_bytes = memory::max_claim_bytes(&self.totals);
        self.claim = Some(PendingClaim {
            lanes: draft.pending,
            max_bytes,
        });
        Some(Plan {
            lanes: draft.lanes,
            max_bytes,
        })
    }

    /// When to plan again for the sake of destinations that wait for their allowance.
    pub(super) fn next_paced_claim(&self) -> Option<Instant> {
        let mut paced = Line::ALL
            .into_iter()
            .filter(|line| *line != Line::ANSWERING);
        let is_any_waiting = paced.any(|line| self.to_claim.len(line) > 0);
        let can_claim = self.claim.is_none() && !self.is_draining;
        (is_any_waiting && can_claim).then(|| self.pacing.next_step())
    }

    fn serve(&mut self, line: Line, draft: &mut Draft<R>, now: Instant) {
        // The last destination that has stayed in the line because it gets nothing this time.
        let mut skipped = None;
        // `contenders` counts this destination and those that come after it.
        for contenders in (1..=self.to_claim.len(line)).rev() {
            if draft.planned.rows_left() == 0 || draft.lanes.len() == MAX_CLAIM_LANES {
                return;
            }
            let Some(place) = self.next_in(line, skipped) else {
                return;
            };
            let Some(demand) = self.demand_in(line, place.id, now) else {
                continue;
            };
            let queue = &self.queues[&place.id];
            match self.offer(line, queue, demand, &draft.planned, contenders) {
                Offer::Rows { rows: 0, .. } => skipped = Some(place),
                Offer::Rows { rows, slots } => {
                    draft.planned.add(line, rows, slots, queue.held());
                    self.add_lanes(draft, place.id, rows, now);
                    self.is_newest_next ^= line == Line::UNTRIED;
                }
                // It joins the line that it would have been in, which has yet to be served.
                Offer::LineIsFull if line.want == Want::Newcomer => {
                    self.queue(place.id).precedence = Precedence::Usual;
                    self.refile(place.id, now);
                }
                Offer::LineIsFull => return,
            }
        }
    }

    /// The next destination of a line to consider, after the last one that was `skipped`.
    ///
    /// Unproven destinations are in order of how long they have had work, and are served from both
    /// ends. After a restart, those that hang have old backlogs, so one that answers is most likely
    /// at the new end. Serving the old end too means that none waits for ever.
    fn next_in(&self, line: Line, skipped: Option<Place>) -> Option<Place> {
        if let Some(place) = skipped {
            return self.to_claim.next_after(line, place);
        }
        if line == Line::UNTRIED && self.is_newest_next {
            return self.to_claim.last(line);
        }
        self.to_claim.first(line)
    }

    /// What a queue may claim, or `None` if time has moved it out of this line.
    fn demand_in(&mut self, line: Line, id: QueueId, now: Instant) -> Option<Demand> {
        self.refile(id, now);
        let queue = &self.queues[&id];
        queue.filed.to_claim.filter(|(known, _)| *known == line)?;
        queue.demand(self.capacity.concurrency, now).ok()
    }

    /// Adds `rows` of one destination to the draft, divided among its lanes.
    fn add_lanes(&mut self, draft: &mut Draft<R>, id: QueueId, rows: usize, now: Instant) {
        let totals = self.totals;
        let queue = self.queue(id);
        let standing = queue.standing();
        for share in queue.lanes.take(rows, MAX_CLAIM_LANES - draft.lanes.len()) {
            draft.lanes.push(LaneClaim {
                route: Arc::clone(&queue.route),
                tenant: Arc::clone(&share.tenant),
                from: share.from,
                count: share.count,
                max_row_bytes: memory::max_row_bytes(&totals, standing),
                wants_untried: queue.health.wants_new_row(),
            });
            draft.pending.push(PendingLane {
                id,
                standing,
                share,
            });
        }
        queue.is_claiming = true;
        queue.has_news = false;
        self.refile(id, now);
    }
}
