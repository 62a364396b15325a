//! Advancing an open step that holds no other steps: a call, a sleep, a wait or an approval.

use serde_json::json;

use super::{Mode, Progress, REJECTED};
use crate::definition::{Action, Step};
use crate::json::Json;
use crate::run::Run;
use crate::state::{Answer, OpenStep};

impl Run<'_> {
    /// Ends the step's attempt if what it waits for has come, and returns `None` in that case.
    pub(super) fn advance_leaf(
        &mut self,
        step: &Step,
        key: &str,
        open: &OpenStep,
        mode: Mode,
    ) -> Option<Progress> {
        // Only a signal from its dispatch ends a call.
        if matches!(step.action, Action::Call(_)) {
            return Some(Progress::Pending);
        }

        // An event or an answer that has already come counts, even while halting.
        if let Some((event_id, event)) = self.fired_timers.get_mut(key).and_then(Option::take) {
            self.stop_waiting(key);
            self.complete(key, event, Some(event_id));
            return None;
        }
        if let Action::Approval {
            goes_on_if_rejected,
            ..
        } = step.action
            && let Some(answer) = &open.answer
        {
            self.stop_waiting(key);
            match outcome_of_answer(answer, goes_on_if_rejected) {
                Ok(output) => self.complete(key, output, None),
                // A person's rejection is final, whatever the step's `retry` says.
                Err(error) => self.fail(key, &error, None),
            }
            return None;
        }

        if mode == Mode::Halting {
            return Some(self.halt(key));
        }
        if !self.take_due_timer(key, open.until) {
            return Some(Progress::Pending);
        }
        self.stop_waiting(key);
        match outcome_at_deadline(&step.action, open) {
            Ok(output) => self.complete(key, output, None),
            Err(error) => self.retry_or_fail(step, key, open.attempt, &error, None),
        }
        None
    }

    fn stop_waiting(&mut self, key: &str) {
        self.fired_timers.remove(key);
        self.withdraw(key);
    }
}

/// The output or the error of an approval that a person has answered.
fn outcome_of_answer(answer: &Answer, goes_on_if_rejected: bool) -> Result<Json, String> {
    let (Answer::Granted(decision) | Answer::Rejected(decision)) = answer;
    let is_granted = matches!(answer, Answer::Granted(_));
    if !is_granted && !goes_on_if_rejected {
        return Err(match &decision.reason {
            Some(reason) => format!("{REJECTED}{}: {reason}", decision.by),
            None => format!("{REJECTED}{}", decision.by),
        });
    }
    let output = json!({
        "approved": is_granted,
        "by": decision.by,
        "reason": decision.reason,
        "timed_out": false,
    });
    Ok(Json::of(&output))
}

/// The output or the error of a step whose time has come: a sleep is over, and a wait or an
/// approval has timed out.
fn outcome_at_deadline(action: &Action, open: &OpenStep) -> Result<Json, String> {
    let output = match action {
        Action::WaitFor(wait) => {
            if !wait.timeout.goes_on {
                let event_types = wait.event_types.join(" or ");
                return Err(format!("timed out: no {event_types} came"));
            }
            json!({"timed_out": true})
        }
        Action::Approval { timeout, .. } => {
            if !timeout.goes_on {
                return Err("timed out: nobody decided".to_owned());
            }
            json!({"approved": false, "by": null, "reason": null, "timed_out": true})
        }
        _ => json!({"until": open.until}),
    };
    Ok(Json::of(&output))
}
