//! The walk through a flow's steps, which takes each as far as its state allows. It is the same walk on every turn.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::json;

use crate::definition::{Action, ForEach, Step, Timeout};
use crate::run::clean;
use crate::state::{Open, Phase};
use crate::{Effect, Failure, Json, ON_FAILURE, Record, Run, TURN_BUDGET};

/// What the error of a rejected approval starts with.
const REJECTED: &str = "rejected by ";

/// Where in a flow some steps stand.
#[derive(Clone, Default)]
pub(crate) struct Place {
    /// What their keys start with.
    prefix: String,
    /// What their templates see, beside the event and the outputs.
    pub(crate) variables: Vec<(String, Json)>,
}

impl Place {
    fn key(&self, step: &Step) -> String {
        format!("{}{}", self.prefix, step.id)
    }
}

enum Progress {
    Done,
    Pending,
    /// It stopped short, because a step beside it failed.
    Halted,
    Failed(Failure),
}

/// Steps that run one after another, beside other such.
type Branch<'a> = (&'a [Step], Place);

impl<'a> Run<'a> {
    pub(crate) fn walk(&mut self) {
        let mut failure = match self.sequence(&self.flow.steps, &Place::default(), false) {
            Progress::Done => return self.record(Record::RunCompleted {}),
            Progress::Failed(failure) => failure,
            Progress::Pending | Progress::Halted => return,
        };
        // Each undoes something of its own, so one that fails does not stop the rest.
        let error = Json::of(&json!({"step": failure.step, "message": failure.error}));
        let place = Place {
            prefix: ON_FAILURE.to_owned(),
            variables: vec![("error".to_owned(), error)],
        };
        for step in &self.flow.on_failure {
            match self.step(step, &place, false) {
                Progress::Done => {}
                Progress::Failed(other) => failure.error += &format!("; {} failed too", other.step),
                Progress::Pending | Progress::Halted => return,
            }
        }
        self.record(Record::RunFailed(failure));
    }

    /// While `is_halting`, nothing begins and nothing waits; only calls run to their end.
    fn sequence(&mut self, steps: &'a [Step], place: &Place, is_halting: bool) -> Progress {
        let mut all = steps.iter().map(|step| self.step(step, place, is_halting));
        all.find(|progress| !matches!(progress, Progress::Done))
            .unwrap_or(Progress::Done)
    }

    fn step(&mut self, step: &'a Step, place: &Place, is_halting: bool) -> Progress {
        let key = place.key(step);
        loop {
            let (attempt, outcome) = match self.state.steps.get(&key) {
                Some(Phase::Done(_)) => return Progress::Done,
                Some(Phase::Failed(failure)) => return Progress::Failed(failure.clone()),
                None if is_halting => return Progress::Halted,
                None if self.spent >= TURN_BUDGET => {
                    self.is_cut_short = true;
                    return Progress::Pending;
                }
                None => (1, self.begin(step, &key, place, 1).map(|()| None)),
                Some(Phase::Resting { .. }) if is_halting => return self.halt(&key),
                Some(&Phase::Resting { attempt, until }) => {
                    match self.has_come(&key, Some(until)) {
                        true => (
                            attempt + 1,
                            self.begin(step, &key, place, attempt + 1).map(|()| None),
                        ),
                        false => return Progress::Pending,
                    }
                }
                Some(Phase::Open(open)) if !step.action.inner().is_empty() => {
                    let open = Open::clone(open);
                    match self.inside(step, &key, place, &open, is_halting) {
                        Progress::Done => continue,
                        Progress::Pending => return Progress::Pending,
                        Progress::Halted => return self.halt(&key),
                        Progress::Failed(Failure { step: cause, error }) => {
                            let may_retry = !is_halting && !self.holds_rejection(&key);
                            self.fail(step, &key, (open.attempt, may_retry), error, Some(cause));
                            continue;
                        }
                    }
                }
                Some(Phase::Open(open)) => {
                    let open = Open::clone(open);
                    (
                        open.attempt,
                        self.waiting(&step.action, &key, &open, is_halting),
                    )
                }
            };
            match outcome {
                Ok(Some(progress)) => return progress,
                Ok(None) => {}
                Err(error) => {
                    // A person's no is final.
                    let is_rejected = self
                        .state
                        .open(&key)
                        .is_some_and(|open| open.decision.is_some());
                    self.fail(
                        step,
                        &key,
                        (attempt, !is_halting && !is_rejected),
                        error,
                        None,
                    );
                }
            }
        }
    }

    /// An open step that holds no others. `None` if it has just completed.
    fn waiting(
        &mut self,
        action: &Action,
        key: &str,
        open: &Open,
        is_halting: bool,
    ) -> Result<Option<Progress>, String> {
        let timed_out = |timeout: &Timeout, what: &str, output| match timeout.goes_on {
            true => Ok((Json::of(&output), None)),
            false => Err(format!("timed out: {what}")),
        };
        let found = self.due.get_mut(key).and_then(Option::take);
        let outcome = match (action, found, &open.decision) {
            (Action::Call(_), ..) => return Ok(Some(Progress::Pending)),
            (_, Some((event_id, event)), _) => Ok((event, Some(event_id))),
            (
                Action::Approval {
                    goes_on_if_rejected,
                    ..
                },
                _,
                Some((is_granted, decision)),
            ) => {
                let output = json!({"approved": is_granted, "by": decision.by, "reason": decision.reason, "timed_out": false});
                let reason = decision
                    .reason
                    .as_ref()
                    .map(|reason| format!(": {reason}"))
                    .unwrap_or_default();
                let goes_on = *is_granted || *goes_on_if_rejected;
                if goes_on {
                    Ok((Json::of(&output), None))
                } else {
                    Err(format!("{REJECTED}{}{reason}", decision.by))
                }
            }
            _ if is_halting => return Ok(Some(self.halt(key))),
            _ if !self.has_come(key, open.until) => return Ok(Some(Progress::Pending)),
            (Action::WaitFor(wait), ..) => timed_out(
                &wait.timeout,
                &format!("no {} came", wait.event_types.join(" or ")),
                json!({"timed_out": true}),
            ),
            (Action::Approval { timeout, .. }, ..) => timed_out(
                timeout,
                "nobody decided",
                json!({"approved": false, "by": null, "reason": null, "timed_out": true}),
            ),
            _ => Ok((Json::of(&json!({"until": open.until})), None)),
        };
        self.due.remove(key);
        self.effect(key, Effect::Withdraw);
        outcome
            .map(|(output, event_id)| self.complete(key, output, event_id))
            .map(|()| None)
    }

    /// Only its timer says that a step's time has come, as that is when a wait looks for its event once more.
    /// A timer that comes early is set again.
    fn has_come(&mut self, key: &str, until: Option<DateTime<Utc>>) -> bool {
        let (has_rung, is_time) = (
            self.due.remove(key).is_some(),
            until.is_some_and(|until| until <= self.now),
        );
        if has_rung && !is_time {
            self.effect(key, Effect::Timer(until));
        }
        has_rung && is_time
    }

    fn halt(&mut self, key: &str) -> Progress {
        self.effect(key, Effect::Withdraw);
        self.record(Record::StepCancelled {
            step: key.to_owned(),
        });
        Progress::Halted
    }

    fn fail(
        &mut self,
        step: &Step,
        key: &str,
        (attempt, may_retry): (u32, bool),
        error: String,
        cause: Option<String>,
    ) {
        let (retry, error) = (
            step.retry
                .as_ref()
                .filter(|retry| may_retry && attempt < retry.max_attempts),
            clean(&error),
        );
        match retry.and_then(|retry| {
            retry
                .delays_ms
                .get(attempt as usize - 1)
                .or(retry.delays_ms.last())
        }) {
            Some(delay) => {
                let at = self.now + TimeDelta::milliseconds(*delay);
                self.record(Record::RetryScheduled {
                    step: key.to_owned(),
                    attempt,
                    error,
                    at,
                });
                self.arm(key, Some(at));
            }
            None => self.record(Record::StepFailed {
                step: key.to_owned(),
                error,
                cause,
            }),
        }
    }

    /// The steps that a step holds. If they are all done, so is it.
    fn inside(
        &mut self,
        step: &'a Step,
        key: &str,
        place: &Place,
        open: &Open,
        is_halting: bool,
    ) -> Progress {
        let (steps, within) = (
            step.action.inner(),
            Place {
                prefix: format!("{key}."),
                ..place.clone()
            },
        );
        let (branches, width): (Vec<Branch<'a>>, usize) = match &step.action {
            Action::ForEach(ForEach { name, width, .. }) => {
                let branch = |(index, item): (usize, Json)| {
                    let own = [(name.clone(), item), ("index".to_owned(), Json::of(&index))];
                    let variables = place.variables.iter().cloned().chain(own).collect();
                    (
                        steps,
                        Place {
                            prefix: format!("{key}[{index}]."),
                            variables,
                        },
                    )
                };
                let items = open
                    .items
                    .as_ref()
                    .and_then(Json::items)
                    .unwrap_or_default();
                (items.into_iter().enumerate().map(branch).collect(), *width)
            }
            Action::Parallel(_) => (
                steps.chunks(1).map(|step| (step, within.clone())).collect(),
                usize::MAX,
            ),
            _ => (vec![(steps, within.clone())], 1),
        };
        let progress = self.branches(&branches, width, is_halting);
        if matches!(progress, Progress::Done) {
            let output = match step.action {
                Action::ForEach(_) => Json::of(&Vec::from_iter(
                    branches
                        .iter()
                        .map(|(steps, place)| self.outputs(steps, place)),
                )),
                _ => self.outputs(steps, &within),
            };
            self.record(Record::StepCompleted {
                step: key.to_owned(),
                output,
                event_id: None,
            });
        }
        progress
    }

    fn branches(&mut self, branches: &[Branch<'a>], width: usize, is_halting: bool) -> Progress {
        let is_halting = is_halting || branches.iter().any(|branch| self.is_doomed(branch));
        let (mut pending, mut is_halted, mut failure) = (0, false, None);
        // Branches begin in order, so those under way all come before the first that has to wait for its turn.
        for branch @ (steps, place) in branches {
            if pending == width && !is_halting {
                break;
            }
            match self.sequence(steps, place, is_halting) {
                Progress::Done => {}
                Progress::Pending if !is_halting && self.is_doomed(branch) => {
                    return self.branches(branches, width, true);
                }
                Progress::Pending => pending += 1,
                Progress::Halted => is_halted = true,
                Progress::Failed(_) if !is_halting => return self.branches(branches, width, true),
                Progress::Failed(first) => _ = failure.get_or_insert(first),
            }
        }
        match failure {
            _ if pending > 0 => Progress::Pending,
            Some(failure) => Progress::Failed(failure),
            None if is_halted => Progress::Halted,
            None => Progress::Done,
        }
    }

    fn is_doomed(&self, (steps, place): &Branch<'_>) -> bool {
        steps
            .iter()
            .any(|step| self.will_fail(step, &place.key(step)))
    }

    /// It has failed, or it has no attempt left and only waits for the calls beside a step that will.
    fn will_fail(&self, step: &Step, key: &str) -> bool {
        match self.state.steps.get(key) {
            Some(Phase::Failed(_)) => true,
            Some(Phase::Open(open))
                if step
                    .retry
                    .as_ref()
                    .is_none_or(|retry| open.attempt >= retry.max_attempts) =>
            {
                self.state.inside(key).any(|(inner, _)| {
                    let id = inner[key.len()..].split_once('.').map(|(_, id)| id);
                    step.action
                        .inner()
                        .iter()
                        .any(|child| id == Some(&child.id) && self.will_fail(child, inner))
                })
            }
            _ => false,
        }
    }

    fn holds_rejection(&self, key: &str) -> bool {
        let is_approval = |key| {
            self.flow
                .step(key)
                .is_some_and(|step| matches!(step.action, Action::Approval { .. }))
        };
        self.state.inside(key).any(|(key, phase)| {
            matches!(phase, Phase::Failed(failure) if failure.error.starts_with(REJECTED) && is_approval(key))
        })
    }

    /// By id.
    fn outputs(&self, steps: &[Step], place: &Place) -> Json {
        let output = |step| {
            if let Some(Phase::Done(output)) = self.state.steps.get(&place.key(step)) {
                Some(output)
            } else {
                None
            }
        };
        Json::of(
            &steps
                .iter()
                .map(|step| (&step.id, output(step)))
                .collect::<BTreeMap<_, _>>(),
        )
    }
}
