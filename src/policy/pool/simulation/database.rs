//! The made-up database of a simulation: queued rows in lanes, and what stops or slows claims.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use chrono::DateTime;

use super::world::SimulatedRoute;
use crate::policy::pool::lanes::Tenant;
use crate::policy::pool::{Job, LaneAnswer, LaneClaim, Obstacle, Plan, Position};

const LONGEST_WAIT_FOR_A_SLOT: Duration = Duration::from_millis(750);

#[derive(Debug, Clone)]
pub(super) struct Row {
    pub(super) id: i64,
    /// An index into the world's receivers.
    pub(super) receiver: usize,
    pub(super) tenant: Tenant,
    /// These three are times since the simulation began.
    pub(super) published: Duration,
    pub(super) due: Duration,
    /// Until then another transaction has it locked, so claims skip it.
    pub(super) locked_until: Duration,
    pub(super) bytes: usize,
    pub(super) attempts: u32,
    /// The times between which it may start, once it is claimed.
    pub(super) may_start: Option<(Instant, Instant)>,
}

impl Row {
    pub(super) fn position(&self) -> Position {
        Position {
            next_attempt_at: DateTime::UNIX_EPOCH + self.due,
            id: self.id,
        }
    }
}

#[derive(Default)]
pub(super) struct Database {
    /// By receiver, and then by tenant.
    queued: HashMap<usize, BTreeMap<Tenant, BTreeMap<Position, Row>>>,
    pub(super) paused: HashSet<usize>,
    pub(super) breaks: HashMap<usize, Instant>,
    /// The time of each receiver's next free permit.
    permits: HashMap<usize, Instant>,
}

impl Database {
    pub(super) fn insert(&mut self, row: Row) {
        let lanes = self.queued.entry(row.receiver).or_default();
        let lane = lanes.entry(row.tenant.clone()).or_default();
        lane.insert(row.position(), row);
    }

    /// The first row of each of a receiver's lanes, where that is due.
    pub(super) fn first_rows(&self, receiver: usize, elapsed: Duration) -> Vec<Row> {
        let lanes = self.queued.get(&receiver).into_iter().flatten();
        let firsts = lanes.filter_map(|(_, lane)| lane.values().next());
        firsts.filter(|row| row.due <= elapsed).cloned().collect()
    }

    pub(super) fn claim(
        &mut self,
        plan: &Plan<SimulatedRoute>,
        elapsed: Duration,
        now: Instant,
    ) -> Vec<LaneAnswer<Row>> {
        let mut bytes_left = plan.max_bytes;
        let mut answers = Vec::new();
        for lane in &plan.lanes {
            let mut answer = LaneAnswer {
                obstacle: self.obstacle(lane, now),
                ..LaneAnswer::default()
            };
            if answer.obstacle.is_none() {
                self.take_rows(lane, &mut answer, &mut bytes_left, elapsed, now);
            }
            answers.push(answer);
        }
        answers
    }

    fn obstacle(&self, lane: &LaneClaim<SimulatedRoute>, now: Instant) -> Option<Obstacle> {
        let receiver = lane.route.index;
        let is_ahead = |until: &&Instant| **until > now;
        if self.paused.contains(&receiver) {
            return Some(Obstacle::Stopped);
        }
        if let Some(until) = self.breaks.get(&receiver).filter(is_ahead) {
            return Some(Obstacle::Break(*until));
        }
        let next_permit = self.permits.get(&receiver).filter(is_ahead)?;
        Some(Obstacle::NoPermits(*next_permit))
    }

    fn take_rows(
        &mut self,
        claim: &LaneClaim<SimulatedRoute>,
        answer: &mut LaneAnswer<Row>,
        bytes_left: &mut usize,
        elapsed: Duration,
        now: Instant,
    ) {
        let receiver = claim.route.index;
        let lanes = self.queued.entry(receiver).or_default();
        let lane = lanes.entry(claim.tenant.clone()).or_default();
        let due = lane
            .range(claim.from..)
            .take_while(|(_, row)| row.due <= elapsed);
        let due = due.filter(|(_, row)| row.locked_until <= elapsed);
        let picked: Vec<Row> = due.take(claim.count).map(|(_, row)| row.clone()).collect();
        for mut row in picked {
            let is_too_large = claim.max_row_bytes.is_some_and(|most| row.bytes > most);
            if is_too_large || *bytes_left == 0 {
                continue;
            }
            *bytes_left = bytes_left.saturating_sub(row.bytes);
            lane.remove(&row.position());
            let permit = claim.route.limits.rate.map(|rate| {
                let next = self.permits.entry(receiver).or_insert(now);
                let permit = now.max(*next);
                *next = permit + rate.gap;
                permit
            });
            let start_by = now + LONGEST_WAIT_FOR_A_SLOT;
            row.may_start = Some((permit.unwrap_or(now), start_by));
            answer.last = Some(row.position());
            answer.jobs.push(Job {
                bytes: row.bytes,
                start_by,
                permit,
                work: row,
            });
        }
        let first_left = lane.range(claim.from..).next();
        let first_left = first_left.filter(|(_, row)| row.due <= elapsed);
        answer.first_left = first_left.map(|(position, _)| *position);
    }
}
