//! A pool's steps for finding work: what it asks of its claimer, and what it does with the answers.

use std::time::{Duration, Instant};

use super::claimer::Request;
use super::messages::{Grants, Step};
use super::plan::ClaimAnswer;
use super::schedule::{ReportNeed, SlotDemand};
use super::survey::Survey;
use super::{RequestKind, State};

/// Claiming pauses while this many outcomes wait to be written.
const MAX_UNRECORDED: usize = 4096;
/// How often shares of `fleet_concurrency` are renewed and rebalanced.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// How soon after the last report a new share may be asked for.
const URGENT_REPORT_INTERVAL: Duration = Duration::from_millis(10);

impl State {
    /// Gives the claimer its next request, if it is free and there is something to ask.
    pub(super) fn send_next_request(&mut self, now: Instant) -> Step {
        if self.pending_request.is_some() {
            return Ok(());
        }
        if let Some((kind, request)) = self.choose_request(now) {
            self.pending_request = Some(kind);
            self.last_request = kind;
            self.claimer.cast(request)?;
        }
        Ok(())
    }

    /// A report that is due goes first. Claims go before surveys, for the sake of latency, but a
    /// survey that is due still gets every other request.
    fn choose_request(&mut self, now: Instant) -> Option<(RequestKind, Request)> {
        let is_hinted = std::mem::take(&mut self.is_hinted);
        if is_hinted {
            self.schedule.hinted(now);
            self.polling.expect_work(now);
        }
        if let Some(report) = self.due_report(now) {
            return Some((RequestKind::Report, report));
        }
        if self.is_draining {
            return None;
        }

        let is_survey_due = now >= self.polling.next();
        // After a hint, a claim on the recent lanes is the quickest way to the new row. The survey
        // waits for that claim, unless it has been put off for too long.
        let can_survey_wait = is_hinted && !self.polling.is_overdue(now);
        let has_just_surveyed = self.last_request == RequestKind::Survey;
        let is_survey_first = is_survey_due && !has_just_surveyed && !can_survey_wait;
        if !is_survey_first && self.unrecorded < MAX_UNRECORDED {
            let plan = self.schedule.plan(now);
            if !plan.lanes.is_empty() {
                return Some((RequestKind::Claim, Request::Claim(plan)));
            }
        }
        if is_survey_due {
            return Some((RequestKind::Survey, Request::Survey));
        }
        None
    }

    /// The request for a report, if one is due and there is anything new to tell.
    fn due_report(&mut self, now: Instant) -> Option<Request> {
        if now < self.next_report()? {
            return None;
        }
        let demand = if self.is_draining {
            SlotDemand::Nothing
        } else {
            SlotDemand::AsNeeded
        };
        let reports = self.schedule.reports(now, demand);
        if reports.is_empty() {
            self.last_report = now;
            return None;
        }
        Some(Request::Report(reports))
    }

    fn next_report(&self) -> Option<Instant> {
        let interval = match self.schedule.report_need() {
            ReportNeed::None => return None,
            ReportNeed::Routine => REPORT_INTERVAL.min(self.pool.lease() / 5),
            ReportNeed::Urgent => URGENT_REPORT_INTERVAL,
        };
        Some(self.last_report + interval)
    }

    /// When the next report or survey is due. While a request is pending no alarm is needed for
    /// them, because the answer will wake the pool.
    pub(super) fn next_request_due(&self) -> Option<Instant> {
        if self.pending_request.is_some() {
            return None;
        }
        let report = self.next_report();
        if self.is_draining {
            return report;
        }
        let survey = self.polling.next();
        Some(report.map_or(survey, |report| report.min(survey)))
    }

    pub(super) fn surveyed(&mut self, survey: Survey, now: Instant) {
        self.pending_request = None;
        self.polling.surveyed(now, survey.took);
        if let Some(due) = survey.next_due {
            self.polling.expect(due);
        }
        // A destination with no route here is left for a worker that has one.
        let routes = &self.pool.worker.routes;
        for lane in survey.due {
            if let Some(route) = routes.get(&lane.destination) {
                self.schedule.update(&route, now, |queue| {
                    queue.lanes.set(lane.tenant, lane.position);
                });
            }
        }
        for destination in &survey.throttled {
            if let Some(route) = routes.get(destination) {
                self.schedule.update(&route, now, |queue| {
                    queue.health.throttled(now);
                });
            }
        }
    }

    pub(super) fn claimed(&mut self, answer: ClaimAnswer, now: Instant) {
        self.pending_request = None;
        let found = answer.jobs.len() + answer.duplicates.len();
        if found > 0 {
            if found == answer.plan.rows() {
                // There is a backlog, which further claims will find without a survey.
                self.polling.keep_up(now);
            } else {
                self.polling.expect_work(now);
            }
        }
        self.schedule.claimed(answer, now);
    }

    pub(super) fn granted(&mut self, grants: &Grants, now: Instant) {
        self.pending_request = None;
        self.last_report = now;
        let routes = &self.pool.worker.routes;
        for (report, share) in grants {
            if let Some(route) = routes.get(report.destination.as_ref()) {
                self.schedule.granted(&route, report, *share, now);
            }
        }
    }
}
