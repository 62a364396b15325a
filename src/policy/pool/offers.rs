//! How many rows of a claim one destination gets: an even part of the room that its line has.

use super::lines::{Line, Want};
use super::load::Load;
use super::queue::{Demand, Queue};
use super::standing::Standing;
use super::{Route, Schedule, memory};

const MAX_CLAIM_ROWS: usize = 1024;
/// In a large pool, an answering destination's part of a claim is at least this many rows, because
/// each lane in a claim has a cost of its own.
const LEAST_PART: usize = 16;
/// This many newcomers of a line may wait for a slot in a pool that is full.
const NEWCOMERS_AHEAD: usize = 8;

pub(super) enum Offer {
    /// This many rows, which may be none. `slots` of them are to start at once, and the others are
    /// claimed ahead.
    Rows { rows: usize, slots: usize },
    /// Nothing, and nor does any other destination of its line.
    LineIsFull,
}

/// What the earlier offers of a claim have given away.
pub(super) struct Planned {
    /// The load as it will be once the jobs that wait and those of the claim have started.
    load: Load,
    /// How many slots were taken or waited for before the claim.
    taken_before: usize,
    /// These two are by standing.
    rows: [usize; Standing::COUNT],
    newcomers: [usize; Standing::COUNT],
}

impl Planned {
    pub(super) fn new(mut load: Load) -> Self {
        load.totals = load.totals.once_all_have_started();
        Self {
            load,
            taken_before: load.taken(),
            rows: Default::default(),
            newcomers: Default::default(),
        }
    }

    pub(super) fn rows_left(&self) -> usize {
        MAX_CLAIM_ROWS - self.rows.iter().sum::<usize>()
    }

    /// Counts an offer to a destination that already has `held` jobs.
    pub(super) fn add(&mut self, line: Line, rows: usize, slots: usize, held: usize) {
        let standing = line.standing;
        self.rows[standing as usize] += rows;
        self.newcomers[standing as usize] += usize::from(line.want == Want::Newcomer);
        self.load.totals[standing].running += slots;
        self.load.totals[standing].busy += usize::from(held == 0);
    }
}

impl<R: Route, W> Schedule<R, W> {
    /// `contenders` counts this destination and those that come after it in its line.
    pub(super) fn offer(
        &self,
        line: Line,
        queue: &Queue<R, W>,
        demand: Demand,
        planned: &Planned,
        contenders: usize,
    ) -> Offer {
        let offer_in = |line: Line, contenders| match line.standing {
            Standing::Answering => self.answering_offer(queue, demand, planned, contenders),
            _ => self.paced_offer(line, queue, demand, planned, contenders),
        };
        if line.want != Want::Newcomer {
            return offer_in(line, contenders);
        }

        // A newcomer starts before any job that waits, so only the attempts in flight are in its way.
        let ahead = self.to_start.len(line) + planned.newcomers[line.standing as usize];
        if ahead >= self.load().room(line, 0) + NEWCOMERS_AHEAD {
            return Offer::LineIsFull;
        }
        // It gets what it would in its usual line, and one row in any case.
        let usual = match line.standing {
            Standing::Answering => Line::ANSWERING,
            _ => Line::UNTRIED,
        };
        match offer_in(usual, contenders + self.to_claim.len(usual)) {
            Offer::Rows { rows: 0, .. } | Offer::LineIsFull => Offer::Rows { rows: 1, slots: 1 },
            offer @ Offer::Rows { .. } => offer,
        }
    }

    fn answering_offer(
        &self,
        queue: &Queue<R, W>,
        demand: Demand,
        planned: &Planned,
        contenders: usize,
    ) -> Offer {
        let concurrency = self.capacity.concurrency;
        let taken = planned.taken_before + planned.rows[Standing::Answering as usize];
        let rows_left = (concurrency + self.pacing.ahead()).saturating_sub(taken);
        if rows_left == 0 {
            return Offer::LineIsFull;
        }
        if !memory::admits_answering(&self.totals, queue.bytes) {
            return Offer::Rows { rows: 0, slots: 0 };
        }
        let least_part = LEAST_PART.min(concurrency / 64);
        let part_of = |total: usize| total.div_ceil(contenders).max(least_part).min(total);

        let held = queue.held();
        let mut offered = part_of(planned.load.room(Line::ANSWERING, held));
        // Only a destination with a waiting job can get the next slot that comes free. So even in a
        // full pool, one that has less than its fair share may claim one row.
        if queue.waiting.is_empty() && held < planned.load.fair_share() {
            offered = offered.max(1);
        }
        let wanted = demand.slots.min(offered) + demand.prefetch;
        let missing = wanted.saturating_sub(queue.waiting.len()).min(demand.most);
        let rows = missing.min(part_of(rows_left.min(planned.rows_left())));
        Offer::Rows {
            rows,
            slots: rows.min(offered),
        }
    }

    /// The offer to a destination that is not answering. Every one of them gets its trial before any
    /// gets more.
    fn paced_offer(
        &self,
        line: Line,
        queue: &Queue<R, W>,
        demand: Demand,
        planned: &Planned,
        contenders: usize,
    ) -> Offer {
        let standing = line.standing;
        let planned_rows = planned.rows[standing as usize];
        let mut allowed = self.pacing.available(standing).saturating_sub(planned_rows);
        // One destination is no crowd, and may only be slow, as a task that takes minutes is.
        if line.want == Want::More && standing != Standing::Failing && self.is_only_doubtful(queue)
        {
            allowed = MAX_CLAIM_ROWS;
        }

        let more = Line::new(standing, Want::More);
        let room_for_more = if memory::admits_line(&self.totals, more) {
            planned.load.room(more, queue.held())
        } else {
            0
        };
        // As with an answering destination, a job that waits is how it gets the next free slot.
        let may_wait = self.totals[standing].waiting + planned_rows < self.pacing.doubtful_ahead();
        let has_room = match line.want {
            Want::More => room_for_more > 0,
            _ => may_wait || planned.load.room(line, 0) > 0,
        };
        if allowed == 0 || !has_room {
            return Offer::LineIsFull;
        }

        let part = (allowed.min(room_for_more) / contenders).max(1);
        let wanted = demand.slots.saturating_sub(queue.waiting.len());
        let rows = part.min(wanted).min(demand.most).min(planned.rows_left());
        Offer::Rows { rows, slots: rows }
    }

    /// Whether a queue that is in line is the only one at work that is not answering.
    fn is_only_doubtful(&self, queue: &Queue<R, W>) -> bool {
        let lines = Line::ALL
            .into_iter()
            .filter(|line| line.standing != Standing::Answering);
        let in_line: usize = lines.map(|line| self.to_claim.len(line)).sum();
        in_line == 1 && self.totals.doubtful(|usage| usage.running) == queue.running
    }
}
