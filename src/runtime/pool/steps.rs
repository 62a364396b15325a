//! What a pool does with each message.

use std::time::{Duration, Instant};

use outboxd_contract::{Ending, Verdict};

use super::claimer::Request;
use super::job::{Job, LeasedRow};
use super::messages::Recorded;
use super::plan::Plan;
use super::recorder::{self, Entry};
use super::survey::Survey;
use super::{Message, RequestKind, State, Step};
use crate::policy::health::break_length;
use crate::runtime::messages;
use crate::store::limits::UsageReport;
use crate::store::outcomes::{Outcome, Settled};

/// Claiming pauses while this many outcomes wait to be written.
const MAX_UNRECORDED: usize = 4096;
/// How often shares of `fleet_concurrency` are renewed and rebalanced, and how soon a new one may be asked for.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const URGENT_REPORT_INTERVAL: Duration = Duration::from_millis(10);

impl State {
    /// Runs after every message: starts what can start, and asks for what is missing.
    pub(super) async fn advance(&mut self, now: Instant) -> Step {
        if self.is_draining {
            let waiting = self.schedule.withdraw(now, |_| true);
            self.release(waiting)?;
            // Any other request may yet take rows or slots, which would stay taken for a whole lease.
            let takes_nothing = matches!(self.pending_request, None | Some(RequestKind::Survey));
            if self.handlers.is_idle() && self.unrecorded == 0 && takes_nothing {
                self.pool.actor.stop(None);
                return Ok(());
            }
        }
        while let Some(job) = self.schedule.start_next(now) {
            if now >= job.row.start_by {
                self.schedule.finished(&job.row, None, now);
                self.release(vec![job.row])?;
                continue;
            }
            if job.row.is_ordered {
                self.lease_check
                    .get_or_insert(now + self.lease_margin() / 2);
            }
            self.handlers.start(job, now).await?;
        }
        if self.pending_request.is_none()
            && let Some((kind, request)) = self.next_request(now)
        {
            (self.pending_request, self.last_request) = (Some(kind), kind);
            self.claimer.cast(request)?;
        }

        // During a request, its answer is the wake-up for the next.
        let requests = [
            self.next_report(),
            (!self.is_draining).then(|| self.polling.next()),
        ]
        .map(|at| at.filter(|_| self.pending_request.is_none()));
        if let Some(at) = requests
            .into_iter()
            .chain([self.schedule.next_alarm(), self.lease_check])
            .flatten()
            .min()
        {
            self.alarm.set(at, &self.pool.actor, Message::Tick);
        }
        Ok(())
    }

    /// Claims go first, for latency, but a survey that is due gets every other turn.
    fn next_request(&mut self, now: Instant) -> Option<(RequestKind, Request)> {
        let is_hinted = std::mem::take(&mut self.is_hinted);
        if is_hinted {
            self.schedule.hinted(now);
            self.polling.stir(now);
        }
        if self.next_report().is_some_and(|due| due <= now) {
            let reports = self.schedule.reports(now, self.is_draining);
            if !reports.is_empty() {
                return Some((RequestKind::Report, Request::Report(reports)));
            }
            self.last_report = now;
        }
        if self.is_draining {
            return None;
        }
        let is_survey_due = now >= self.polling.next();
        let is_surveys_turn = is_survey_due
            && self.last_request != RequestKind::Survey
            && (!is_hinted || self.polling.is_overdue(now));
        let plan = if is_surveys_turn || self.unrecorded >= MAX_UNRECORDED {
            Plan::default()
        } else {
            self.schedule.plan(now)
        };
        match plan.asks.is_empty() {
            false => Some((RequestKind::Claim, Request::Claim(plan))),
            true => is_survey_due.then_some((RequestKind::Survey, Request::Survey)),
        }
    }

    fn next_report(&self) -> Option<Instant> {
        let interval = REPORT_INTERVAL.min(self.pool.context.settings.lease / 5);
        self.schedule.report_urgency().map(|is_urgent| {
            self.last_report
                + if is_urgent {
                    URGENT_REPORT_INTERVAL
                } else {
                    interval
                }
        })
    }

    pub(super) fn tick(&mut self, now: Instant) -> Step {
        self.alarm.clear();
        let stale = self.schedule.tick(now);
        self.release(stale)?;
        if self.lease_check.is_some_and(|due| due <= now) {
            // Once its lease ends, another worker sends the same row and moves on, so this attempt must be over.
            let (held, margin) = (self.pool.held.clone(), self.lease_margin());
            self.abandon(now, |row| {
                row.is_ordered && !held.is_sure_until(&row.lease, now + margin)
            })?;
            self.lease_check = self.handlers.is_any_ordered().then_some(now + margin / 2);
        }
        Ok(())
    }

    fn lease_margin(&self) -> Duration {
        self.pool.context.settings.lease / 6
    }

    pub(super) fn surveyed(&mut self, survey: Survey, now: Instant) {
        self.pending_request = None;
        self.polling.surveyed(now, survey.took);
        if let Some(due) = survey.next_due {
            self.polling.expect(due);
        }
        let routes = &self.pool.context.routes;
        for head in survey.due {
            if let Some(route) = routes.get(head.destination.as_str()) {
                self.schedule.update(&route, now, |queue| {
                    queue.lanes.set(head.tenant, head.position)
                });
            }
        }
        for route in survey
            .throttled
            .iter()
            .filter_map(|destination| routes.get(destination.as_str()))
        {
            self.schedule
                .update(&route, now, |queue| queue.health.throttled(now));
        }
    }

    pub(super) fn claimed(&mut self, plan: &Plan, jobs: Vec<Job>, now: Instant) {
        self.pending_request = None;
        match jobs.len() + plan.duplicates.len() {
            0 => {}
            count if count == plan.asks.iter().map(|ask| ask.count).sum::<usize>() => {
                self.polling.keep_up(now)
            }
            _ => self.polling.stir(now),
        }
        self.schedule.claimed(plan, jobs, now);
    }

    pub(super) fn granted(&mut self, slots: &[(UsageReport, usize)], until: Instant, now: Instant) {
        (self.pending_request, self.last_report) = (None, now);
        for (report, slots) in slots {
            let Some(route) = self.pool.context.routes.get(report.destination.as_ref()) else {
                continue;
            };
            self.schedule.granted(&route, report, (*slots, until), now);
        }
    }

    pub(super) fn settle(
        &mut self,
        row: LeasedRow,
        verdict: Verdict,
        now: Instant,
        took: Duration,
    ) -> Step {
        if row.ending() == Ending::Released {
            return self.give_up(row, Outcome::Released, now);
        }
        let was_full = self.schedule.is_full_of_bytes();
        let withdrawn = self.schedule.finished(&row, Some((&verdict, took)), now);
        self.is_hinted |= was_full && !self.schedule.is_full_of_bytes();
        if let Verdict::Throttled { after, .. } = verdict {
            self.recorder.cast(recorder::Message::Throttle(
                row.route.destination.clone(),
                break_length(after),
            ))?;
        }
        let outcome = row.outcome(verdict, fastrand::f64());
        self.record(row, outcome)?;
        self.release(withdrawn)
    }

    pub(super) fn recorded(&mut self, recorded: &Recorded, now: Instant) {
        self.unrecorded -= recorded.count;
        self.is_hinted |= recorded.has_requeued;
        if recorded.has_ordered {
            let _ = self.supervisor.cast(messages::Message::HeadFinished);
        }
        if recorded.has_steps {
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        for route in recorded
            .disabled
            .iter()
            .filter_map(|destination| self.pool.context.routes.get(destination.as_ref()))
        {
            self.schedule.update(&route, now, |queue| {
                queue.closures -= 1;
                queue.lanes.clear();
            });
        }
    }

    /// Stops the chosen attempts in flight, and gives their rows back.
    pub(super) fn abandon(&mut self, now: Instant, is_chosen: impl Fn(&LeasedRow) -> bool) -> Step {
        self.handlers
            .kill(is_chosen)
            .into_iter()
            .try_for_each(|row| self.give_up(row, Outcome::Abandoned, now))
    }

    /// Frees the slot of an attempt that was cut short, and gives its row back with the attempt returned.
    fn give_up(&mut self, row: LeasedRow, outcome: Outcome, now: Instant) -> Step {
        self.schedule.finished(&row, None, now);
        self.record(row, outcome)
    }

    /// Gives back jobs that never started, and with them their turns under a rate.
    fn release(&mut self, rows: Vec<LeasedRow>) -> Step {
        let rated = rows.iter().filter(|row| row.route.limits.rate.is_some());
        let turns: Vec<_> = rated
            .map(|row| (row.route.destination.clone(), 1))
            .collect();
        if !turns.is_empty() {
            self.claimer.cast(Request::ReturnPermits(turns))?;
        }

        rows.into_iter()
            .try_for_each(|row| self.record(row, Outcome::Released))
    }

    fn record(&mut self, mut row: LeasedRow, outcome: Outcome) -> Step {
        self.unrecorded += 1;
        let extras = row.take_extras(&outcome);
        let LeasedRow {
            lease,
            is_ordered,
            is_call,
            route,
            trace_id,
            ..
        } = row;
        let entry = Entry {
            settled: Settled {
                lease,
                outcome,
                extras,
            },
            destination: route.destination.clone(),
            trace_id,
            is_ordered,
            is_call,
            is_last: self.handlers.is_idle(),
        };
        Ok(self.recorder.cast(recorder::Message::Record(entry))?)
    }
}
