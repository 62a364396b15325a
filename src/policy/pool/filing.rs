//! Putting a queue in the lines and timers that its state calls for, and forgetting it once it has
//! no work.

use std::time::{Duration, Instant};

use super::lines::{Line, Place, Want};
use super::load::Load;
use super::queue::{Blocked, Precedence, Queue};
use super::standing::{Standing, TrackRecord};
use super::totals::Usage;
use super::{QueueId, Route, Schedule};
use crate::policy::health::Health;

/// A queue without work is kept for this long, in case more comes.
const IDLE_LIFE: Duration = Duration::from_secs(60);
/// If more queues than this have no work, the oldest are forgotten sooner.
const MOST_IDLE: usize = 2048;
/// Failures are remembered for this long without work. The rows that failed will be back by then.
const FAILURES_LAST: Duration = Duration::from_secs(3600);

/// Where the schedule has a queue on file.
#[derive(Default)]
pub(super) struct Filed {
    /// What the totals include for it.
    pub(super) counted: (Standing, Usage),
    pub(super) to_claim: Option<(Line, Place)>,
    pub(super) to_start: Option<(Line, Place)>,
    /// It may be earlier than it needs to be, which costs one more look at the queue.
    pub(super) timer: Option<Instant>,
    /// When its next report is due, and whether it is among the troubled ones there.
    pub(super) report: Option<(Instant, bool)>,
    /// Since when it has had no work.
    workless_since: Option<Instant>,
    is_in_idle: bool,
}

impl<R: Route, W> Schedule<R, W> {
    /// Brings the totals, the lines and the timers up to date with a queue. It must be called after
    /// every change to one.
    pub(super) fn refile(&mut self, id: QueueId, now: Instant) {
        self.recount(id, now);
        let times = [
            self.file_to_claim(id, now),
            self.file_to_start(id, now),
            self.file_if_workless(id, now),
        ];
        self.file_report(id, now);
        self.set_timer(id, times.into_iter().flatten().min(), now);
    }

    /// How full the pool is now.
    pub(super) fn load(&self) -> Load {
        let in_line = |line| self.to_claim.len(line) + self.to_start.len(line);
        Load {
            capacity: self.capacity,
            totals: self.totals,
            answering_in_line: in_line(Line::ANSWERING),
            unproven_in_line: in_line(Line::UNTRIED),
        }
    }

    /// When many hang at once, more are likely to. If each of those were trusted for a success from
    /// before, it would get many slots to hang in, where one is enough to find out.
    fn doubt_if_wary(&mut self, id: QueueId, now: Instant) {
        let load = self.load();
        if !load.is_wary() {
            return;
        }
        let line = Line::new(Standing::Unproven, Want::Newcomer);
        let is_line_full = load.room(line, 0) <= self.to_claim.len(line) + self.to_start.len(line);
        let queue = self.queue(id);
        // Doubt must not make a newcomer that has answered wait behind those that hang.
        let would_wait = is_line_full && queue.precedence == Precedence::Newcomer;
        // A destination that its own limits hold back cannot take many, and cannot have a new success.
        let is_about_to_claim = queue.has_backlog()
            && queue.held() == 0
            && !queue.is_claiming
            && !queue.is_held_back(now);
        if is_about_to_claim && !would_wait {
            let lasts = queue.pace.hang_timeout();
            queue.record.doubt_old_success(lasts, now);
        }
    }

    fn recount(&mut self, id: QueueId, now: Instant) {
        self.doubt_if_wary(id, now);
        let queue = self.queue(id);
        let standing = queue.standing();
        let usage = queue.usage();
        let (old_standing, old_usage) = queue.filed.counted;
        queue.filed.counted = (standing, usage);
        self.totals.subtract(old_standing, old_usage);
        self.totals.add(standing, usage);
    }

    /// Returns the time until which the queue cannot claim, if time is what it waits for.
    fn file_to_claim(&mut self, id: QueueId, now: Instant) -> Option<Instant> {
        let ticket = self.next_number();
        let queue = self.queues.get_mut(&id)?;
        if let Err(blocked) = queue.demand(self.capacity.concurrency, now) {
            self.to_claim.put(&mut queue.filed.to_claim, None);
            return time_of(blocked);
        }
        let line = line_of(queue, queue.waiting.len());
        if queue.filed.to_claim.is_some_and(|(known, _)| known == line) {
            return None;
        }
        let rank = if line == Line::UNTRIED {
            queue.lanes.due_since()?.timestamp_micros()
        } else if line.want != Want::Trial {
            0
        } else if queue.record.has_succeeded_lately(now) {
            // Its trouble may be over already, so it goes before those that have been down for long.
            i64::MIN + queue.turn as i64
        } else {
            queue.turn as i64
        };
        let place = Place { rank, ticket, id };
        self.to_claim
            .put(&mut queue.filed.to_claim, Some((line, place)));
        None
    }

    /// The destination with the fewest attempts in flight comes first, and among equals the one
    /// whose last start is longest ago. Returns the time until which the queue cannot start, if it
    /// has one.
    fn file_to_start(&mut self, id: QueueId, now: Instant) -> Option<Instant> {
        let queue = self.queues.get_mut(&id)?;
        if let Err(blocked) = queue.may_start(now) {
            self.to_start.put(&mut queue.filed.to_start, None);
            return time_of(blocked);
        }
        let place = Place {
            rank: queue.running as i64,
            ticket: queue.turn,
            id,
        };
        let belongs = Some((line_of(queue, 0), place));
        if queue.filed.to_start != belongs {
            self.to_start.put(&mut queue.filed.to_start, belongs);
        }
        None
    }

    /// Returns the time at which the failures of a queue without work are forgotten.
    fn file_if_workless(&mut self, id: QueueId, now: Instant) -> Option<Instant> {
        let queue = self.queues.get_mut(&id)?;
        if std::mem::take(&mut queue.filed.is_in_idle)
            && let Some(since) = queue.filed.workless_since
        {
            self.idle.remove(&(since, id));
        }
        if queue.has_backlog() || queue.running > 0 || queue.unrecorded_gone > 0 {
            queue.filed.workless_since = None;
            return None;
        }

        let since = *queue.filed.workless_since.get_or_insert(now);
        let has_failures = !queue.record.is_clean() || !queue.health.is_clean(now);
        if has_failures && now < since + FAILURES_LAST {
            return Some(since + FAILURES_LAST);
        }
        if has_failures {
            queue.health = Health::default();
            queue.record = TrackRecord::default();
            self.recount(id, now);
        }
        let queue = self.queues.get_mut(&id)?;
        if queue.account.is_closed() {
            queue.filed.is_in_idle = true;
            self.idle.insert((since, id));
        }
        None
    }

    fn set_timer(&mut self, id: QueueId, unblocked_at: Option<Instant>, now: Instant) {
        let Some(queue) = self.queues.get_mut(&id) else {
            return;
        };
        let times = [
            unblocked_at,
            queue.record.answer_by(),
            queue.break_until,
            queue.passed_over.retry_at(),
            queue.waiting.front().map(|next| next.job.start_by),
            queue.health.recovery_lapses(now),
        ];
        let Some(at) = times.into_iter().flatten().min() else {
            return;
        };
        if queue.filed.timer.is_some_and(|set| set <= at) {
            return;
        }
        if let Some(later) = queue.filed.timer.replace(at) {
            self.timers.remove(&(later, id));
        }
        self.timers.insert((at, id));
    }

    pub(super) fn next_forgetting(&self) -> Option<Instant> {
        let (since, _) = self.idle.first()?;
        Some(*since + IDLE_LIFE)
    }

    pub(super) fn forget_idle(&mut self, now: Instant) {
        while let Some(&(since, id)) = self.idle.first()
            && (since + IDLE_LIFE <= now || self.idle.len() > MOST_IDLE)
        {
            self.idle.pop_first();
            let Some(queue) = self.queues.remove(&id) else {
                continue;
            };
            self.ids.remove(queue.route.destination());
            if let Some(at) = queue.filed.timer {
                self.timers.remove(&(at, id));
            }
        }
        if self.queues.capacity() > 4 * self.queues.len().max(MOST_IDLE) {
            self.queues.shrink_to_fit();
            self.ids.shrink_to_fit();
        }
    }
}

/// The line for a queue's next job, if `ahead` of its jobs come before that one.
fn line_of<R: Route, W>(queue: &Queue<R, W>, ahead: usize) -> Line {
    let standing = queue.standing();
    let is_first = queue.running + ahead == 0;
    // An unproven destination whose attempts all hang gets another chance to show that it answers.
    let is_second_chance =
        standing == Standing::Unproven && ahead == 0 && queue.record.answer_by().is_none();
    let is_newcomer = queue.precedence == Precedence::Newcomer && !standing.is_troubled();
    let want = if is_first && is_newcomer {
        Want::Newcomer
    } else if (is_first || is_second_chance) && standing != Standing::Answering {
        Want::Trial
    } else {
        Want::More
    };
    Line::new(standing, want)
}

fn time_of(blocked: Blocked) -> Option<Instant> {
    match blocked {
        Blocked::Until(time) => Some(time),
        Blocked::UntilChange => None,
    }
}
