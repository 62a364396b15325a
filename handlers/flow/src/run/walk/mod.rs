//! The walk through a flow's definition, which takes each step as far as its state allows.
//!
//! A run keeps no position in its flow. Every transition walks from the first step, passes over
//! the steps that are done, and acts on the others:
//!
//! ```text
//! (absent) ── begin ──► Open ──► Done
//!                       │  ▲
//!       attempt failed  │  │ timer fired
//!                       ▼  │
//!                   AwaitingRetry          (or Failed, if no attempt is left)
//! ```
//!
//! `begin.rs` opens a step. `group.rs` advances an open step that holds other steps, and `leaf.rs`
//! advances any other open step.

mod begin;
mod group;
mod leaf;
mod place;

use chrono::{DateTime, TimeDelta, Utc};
use place::Place;

use super::Run;
use crate::definition::Step;
use crate::effect::Effect;
use crate::limits::TRANSITION_BUDGET;
use crate::record::Record;
use crate::state::{Failure, OpenStep, Phase};

/// What the error of a rejected approval starts with. The state has no other mark of a rejection.
const REJECTED: &str = "rejected by ";

/// How far the walk got with a step, or with several.
enum Progress {
    Done,
    /// Something is awaited, and a later transition will go on.
    Pending,
    /// It was stopped, because a step beside it failed.
    Halted,
    Failed(Failure),
}

/// Whether the steps being walked may still make progress.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Normal,
    /// A step beside these has failed, or is sure to. No step begins or is retried, and waits are
    /// cancelled. Calls that are queued or in flight run to their end.
    Halting,
}

impl<'a> Run<'a> {
    /// Walks the whole flow, and ends the run if nothing is left to wait for.
    pub(super) fn walk(&mut self) {
        match self.walk_sequence(&self.flow.steps, &Place::default(), Mode::Normal) {
            Progress::Done => self.record(Record::RunCompleted {}),
            Progress::Failed(failure) => self.walk_on_failure(failure),
            Progress::Pending | Progress::Halted => {}
        }
    }

    /// Walks the steps under `on_failure` in order, and then fails the run. Each of those steps
    /// undoes something of its own, so one that fails does not stop the rest.
    fn walk_on_failure(&mut self, mut failure: Failure) {
        let place = Place::on_failure(&failure);
        for step in &self.flow.on_failure {
            match self.walk_step(step, &place, Mode::Normal) {
                Progress::Done => {}
                Progress::Failed(other) => failure.error += &format!("; {} failed too", other.step),
                Progress::Pending | Progress::Halted => return,
            }
        }
        self.record(Record::RunFailed(failure));
    }

    /// Walks steps one after another, up to the first that is not done.
    fn walk_sequence(&mut self, steps: &'a [Step], place: &Place, mode: Mode) -> Progress {
        for step in steps {
            match self.walk_step(step, place, mode) {
                Progress::Done => {}
                unfinished => return unfinished,
            }
        }
        Progress::Done
    }

    /// Takes a step through as many phases as it can pass now.
    fn walk_step(&mut self, step: &'a Step, place: &Place, mode: Mode) -> Progress {
        let key = place.key(step);
        loop {
            if let Some(progress) = self.advance(step, &key, place, mode) {
                return progress;
            }
        }
    }

    /// Acts on a step's current phase. Returns `None` if the step has moved to another phase, which
    /// must be looked at next.
    fn advance(
        &mut self,
        step: &'a Step,
        key: &str,
        place: &Place,
        mode: Mode,
    ) -> Option<Progress> {
        match self.state.steps.get(key) {
            None if mode == Mode::Halting => Some(Progress::Halted),
            None if self.bytes_read >= TRANSITION_BUDGET => {
                self.is_cut_short = true;
                Some(Progress::Pending)
            }
            None => {
                self.begin_attempt(step, key, place, 1);
                None
            }
            Some(Phase::Open(open)) => {
                let open = OpenStep::clone(open);
                if step.action.inner().is_empty() {
                    self.advance_leaf(step, key, &open, mode)
                } else {
                    self.advance_group(step, key, place, &open, mode)
                }
            }
            Some(Phase::AwaitingRetry { .. }) if mode == Mode::Halting => Some(self.halt(key)),
            Some(&Phase::AwaitingRetry { attempt, until }) => {
                if !self.take_due_timer(key, Some(until)) {
                    return Some(Progress::Pending);
                }
                self.begin_attempt(step, key, place, attempt + 1);
                None
            }
            Some(Phase::Done(_)) => Some(Progress::Done),
            Some(Phase::Failed(failure)) => Some(Progress::Failed(failure.clone())),
        }
    }

    fn begin_attempt(&mut self, step: &'a Step, key: &str, place: &Place, attempt: u32) {
        if let Err(error) = self.begin(step, key, place, attempt) {
            self.retry_or_fail(step, key, attempt, &error, None);
        }
    }

    /// Consumes the firing of a step's timer, and says whether the step's time has come.
    ///
    /// The clock alone is not enough. The database looks for a wait's event once more when the
    /// timer fires, so a wait that ended by the clock could miss an event that came in time. A
    /// timer that has fired before `until` is set again.
    fn take_due_timer(&mut self, key: &str, until: Option<DateTime<Utc>>) -> bool {
        if self.fired_timers.remove(key).is_none() {
            return false;
        }
        let is_due = until.is_some_and(|until| until <= self.now);
        if !is_due {
            self.add_effect(key, Effect::Timer(until));
        }
        is_due
    }

    /// Cancels a step, because a step beside it has failed.
    fn halt(&mut self, key: &str) -> Progress {
        self.withdraw(key);
        self.record(Record::StepCancelled {
            step: key.to_owned(),
        });
        Progress::Halted
    }

    /// Schedules the step's next attempt if its `retry` allows one, and otherwise fails the step.
    fn retry_or_fail(
        &mut self,
        step: &Step,
        key: &str,
        attempt: u32,
        error: &str,
        cause: Option<String>,
    ) {
        let retry = step.retry.as_ref();
        match retry.and_then(|retry| retry.delay_after(attempt)) {
            Some(millis) => {
                let at = self.after(millis);
                self.record_retry(key, attempt, error, at);
                self.replace_timer(key, Some(at));
            }
            None => self.fail(key, error, cause),
        }
    }

    /// The time that is `millis` from now.
    fn after(&self, millis: i64) -> DateTime<Utc> {
        self.now + TimeDelta::milliseconds(millis)
    }
}
