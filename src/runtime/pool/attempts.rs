//! A pool's steps for starting attempts, and for ending them with an outcome.

use std::time::{Duration, Instant};

use outboxd_contract::{Ending, Verdict};
use ractor::ActorId;

use super::claimer::Request;
use super::job::LeasedRow;
use super::messages::{AttemptResult, Recorded, Step};
use super::recorder::{self, Entry};
use super::{State, handlers};
use crate::policy::health::break_length;
use crate::runtime::messages::Message as SupervisorMessage;
use crate::store::outcomes::{Outcome, Settled};
use crate::telemetry::metrics;

impl State {
    /// Hands waiting jobs to handlers, for as long as there are both slots and jobs.
    pub(super) async fn start_jobs(&mut self, now: Instant) -> Step {
        while let Some(job) = self.schedule.start_next(now) {
            if now >= job.row.start_by {
                self.schedule.cut_short(&job.row, now);
                self.release(vec![job.row])?;
                continue;
            }
            if job.row.is_ordered && self.lease_check.is_none() {
                self.lease_check = Some(now + self.lease_margin() / 2);
            }
            self.handlers.start(job, now).await?;
        }
        Ok(())
    }

    /// Abandons each ordered attempt whose lease may be about to expire.
    ///
    /// Once the lease has expired, another worker sends the same row, and then the next row of its
    /// key. If this worker's attempt were still in flight, it could arrive after that next row.
    pub(super) fn check_ordered_leases(&mut self, now: Instant) -> Step {
        let leases = self.pool.leases.clone();
        let margin = self.lease_margin();
        self.abandon(now, |row| {
            row.is_ordered && !leases.is_sure_until(&row.lease, now + margin)
        })?;
        self.lease_check = if self.handlers.is_any_ordered() {
            Some(now + margin / 2)
        } else {
            None
        };
        Ok(())
    }

    /// An ordered attempt goes on only while its lease is sure to last this much longer.
    fn lease_margin(&self) -> Duration {
        self.pool.lease() / 6
    }

    pub(super) fn attempted(
        &mut self,
        handler: ActorId,
        result: AttemptResult,
        now: Instant,
    ) -> Step {
        // The pool may have abandoned the attempt while this message was in its mailbox.
        let Some((mut row, started)) = self.handlers.finished(handler) else {
            return Ok(());
        };
        row.trace_id = result.trace_id;
        row.report = result.report;
        self.settle(row, result.verdict, now, now - started)
    }

    /// Counts a handler's panic as a failed attempt of the row that it was working on.
    pub(super) fn handler_died(&mut self, handler: ActorId, cause: &str, now: Instant) -> Step {
        let Some((row, started)) = self.handlers.died(handler) else {
            return Ok(());
        };
        tracing::error!(
            "{}: the handler of {} panicked on dispatch {}",
            self.pool.name,
            row.route.destination,
            row.lease.id
        );
        metrics::restarted("handler", self.pool.name.as_ref(), 1);
        self.settle(row, handlers::panicked(cause), now, now - started)
    }

    /// Frees the slot of an attempt that has ended, and sends its outcome to the recorder.
    fn settle(&mut self, row: LeasedRow, verdict: Verdict, now: Instant, took: Duration) -> Step {
        if row.ending() == Ending::Released {
            return self.cut_short(row, Outcome::Released, now);
        }
        let was_full = self.schedule.is_full_of_bytes();
        let withdrawn = self.schedule.finished(&row, &verdict, took, now);
        if was_full && !self.schedule.is_full_of_bytes() {
            // There is room again for the large rows that claims have been passing over.
            self.is_hinted = true;
        }
        if let Verdict::Throttled { after, .. } = verdict {
            let destination = row.route.destination.clone();
            let throttle = recorder::Message::Throttle(destination, break_length(after));
            self.recorder.cast(throttle)?;
        }
        let outcome = row.outcome(verdict, fastrand::f64());
        self.record(row, outcome)?;
        self.release(withdrawn)
    }

    /// Stops the chosen attempts in flight, and gives their rows back.
    pub(super) fn abandon(&mut self, now: Instant, is_chosen: impl Fn(&LeasedRow) -> bool) -> Step {
        for row in self.handlers.kill(is_chosen) {
            self.cut_short(row, Outcome::Abandoned, now)?;
        }
        Ok(())
    }

    /// Frees the slot of an attempt that did not run to its end, and gives its row back. The
    /// attempt is not counted.
    fn cut_short(&mut self, row: LeasedRow, outcome: Outcome, now: Instant) -> Step {
        self.schedule.cut_short(&row, now);
        self.record(row, outcome)
    }

    /// Gives back rows that never started, along with the permits that were reserved for them.
    pub(super) fn release(&mut self, rows: Vec<LeasedRow>) -> Step {
        let mut permits = Vec::new();
        for row in &rows {
            if row.route.limits.rate.is_some() {
                permits.push((row.route.destination.clone(), 1));
            }
        }
        if !permits.is_empty() {
            self.claimer.cast(Request::ReturnPermits(permits))?;
        }
        for row in rows {
            self.record(row, Outcome::Released)?;
        }
        Ok(())
    }

    fn record(&mut self, mut row: LeasedRow, outcome: Outcome) -> Step {
        self.unrecorded += 1;
        let extras = row.take_extras(&outcome);
        let entry = Entry {
            settled: Settled {
                lease: row.lease,
                outcome,
                extras,
            },
            destination: row.route.destination.clone(),
            trace_id: row.trace_id,
            is_ordered: row.is_ordered,
            is_step: row.is_step,
            is_last_in_flight: self.handlers.is_idle(),
        };
        self.recorder.cast(recorder::Message::Record(entry))?;
        Ok(())
    }

    /// Acts on a batch of outcomes that the recorder has written.
    pub(super) fn recorded(&mut self, recorded: &Recorded, now: Instant) {
        self.unrecorded -= recorded.count;
        if recorded.has_requeued {
            self.is_hinted = true;
        }
        if recorded.has_ordered {
            let _ = self.supervisor.cast(SupervisorMessage::HeadFinished);
        }
        if recorded.has_steps {
            let _ = self.supervisor.cast(SupervisorMessage::Hint);
        }
        // From here on it is the database that keeps claims from a disabled destination.
        let routes = &self.pool.worker.routes;
        for destination in &recorded.disabled {
            if let Some(route) = routes.get(destination.as_ref()) {
                self.schedule.update(&route, now, |queue| {
                    queue.unrecorded_gone -= 1;
                    queue.lanes.clear();
                });
            }
        }
    }
}
