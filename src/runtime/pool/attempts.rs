//! A pool's steps for starting attempts, and for ending them with an outcome.

use std::time::{Duration, Instant};

use outboxd_contract::{Ending, Verdict};
use ractor::ActorId;

use super::claimer::Request;
use super::handlers::InFlight;
use super::job::LeasedRow;
use super::messages::{AttemptResult, Recorded, Step};
use super::recorder::{self, Entry};
use super::{State, handlers};
use crate::policy::health::break_length;
use crate::policy::names::Destination;
use crate::policy::pool::{self, BreakerChange};
use crate::runtime::messages::Message as SupervisorMessage;
use crate::runtime::searches::Need;
use crate::store::outcomes::{Outcome, Settled};
use crate::telemetry::metrics;

impl State {
    /// Hands waiting jobs to handlers, for as long as there are both slots and jobs.
    pub(super) async fn start_jobs(&mut self, now: Instant) -> Step {
        while let Some((delivery, attempt)) = self.schedule.start_next(now) {
            if delivery.row.is_ordered && self.lease_check.is_none() {
                self.lease_check = Some(now + self.lease_margin() / 2);
            }
            self.handlers.start(delivery, attempt, now).await?;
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
        let Some(mut ended) = self.handlers.finished(handler) else {
            return Ok(());
        };
        ended.row.trace_id = result.trace_id;
        ended.row.report = result.report;
        self.settle(ended, result.verdict, now)
    }

    /// Counts a handler's panic as a failed attempt of the row that it was working on.
    pub(super) fn handler_died(&mut self, handler: ActorId, cause: &str, now: Instant) -> Step {
        let Some(ended) = self.handlers.died(handler) else {
            return Ok(());
        };
        tracing::error!(
            "{}: the handler of {} panicked on dispatch {}",
            self.pool.name,
            ended.row.route.destination,
            ended.row.lease.id
        );
        metrics::restarted("handler", self.pool.name.as_ref(), 1);
        self.settle(ended, handlers::panicked(cause), now)
    }

    /// Frees the slot of an attempt that has ended, and sends its outcome to the recorder.
    fn settle(&mut self, ended: InFlight, verdict: Verdict, now: Instant) -> Step {
        if ended.row.ending() == Ending::Released {
            return self.cut_short(ended, Outcome::Released, now);
        }
        let InFlight { row, attempt } = ended;
        let ending = row.ending_for_schedule(&verdict);
        if let Some(change) = self.schedule.ended(attempt, ending, now) {
            log_breaker(&row.route.destination, change);
        }
        if let Verdict::Throttled { after, .. } = verdict {
            let destination = row.route.destination.clone();
            let throttle = recorder::Message::Throttle(destination, break_length(after));
            self.recorder.cast(throttle)?;
        }
        let outcome = row.outcome(verdict, fastrand::f64());
        self.record(row, outcome)
    }

    /// Stops the chosen attempts in flight, and gives their rows back.
    pub(super) fn abandon(&mut self, now: Instant, is_chosen: impl Fn(&LeasedRow) -> bool) -> Step {
        for killed in self.handlers.kill(is_chosen) {
            self.cut_short(killed, Outcome::Abandoned, now)?;
        }
        Ok(())
    }

    /// Frees the slot of an attempt that did not run to its end, and gives its row back. The
    /// attempt is not counted.
    fn cut_short(&mut self, ended: InFlight, outcome: Outcome, now: Instant) -> Step {
        self.schedule
            .ended(ended.attempt, pool::Ending::CutShort, now);
        self.record(ended.row, outcome)
    }

    /// Gives back the rows that will not start here, along with the permits that were reserved for
    /// them.
    pub(super) fn release_withdrawn(&mut self) -> Step {
        let withdrawn = self.schedule.take_withdrawn().into_iter();
        let rows: Vec<LeasedRow> = withdrawn.map(|delivery| delivery.row).collect();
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
            is_suspect: row.is_suspect,
            is_last_in_flight: self.handlers.is_idle(),
        };
        self.recorder.cast(recorder::Message::Record(entry))?;
        Ok(())
    }

    /// Acts on a batch of outcomes that the recorder has written.
    pub(super) fn recorded(&mut self, recorded: &Recorded, now: Instant) {
        self.unrecorded -= recorded.count;
        if recorded.has_ordered {
            let _ = self.supervisor.cast(SupervisorMessage::HeadFinished);
        }
        if recorded.has_requeued || recorded.has_steps {
            let _ = self.supervisor.cast(SupervisorMessage::Hint);
        }
        // Claims have passed over any other suspects, and those are no longer new to the finder.
        if recorded.has_suspect {
            let _ = self
                .supervisor
                .cast(SupervisorMessage::Search(Need::AllPools));
        }
        for destination in &recorded.disabled {
            self.schedule.recorded_gone(destination.as_ref(), now);
        }
    }
}

fn log_breaker(destination: &Destination, change: BreakerChange) {
    match change {
        BreakerChange::Opened => tracing::warn!(
            "{destination} keeps failing, so its breaker is open; \
             its backlog waits while it is probed"
        ),
        BreakerChange::Closed => {
            tracing::info!("{destination} answers again; its backlog resumes gradually");
        }
    }
}
