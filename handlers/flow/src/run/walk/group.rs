//! Advancing an open group: a `steps`, `parallel` or `for_each` step.
//!
//! All three are walked as branches that run side by side. `steps` is a single branch, `parallel`
//! has a branch for each of its steps, and `for_each` has a branch for each item.

use std::collections::BTreeMap;

use super::place::Place;
use super::{Mode, Progress, REJECTED};
use crate::definition::{Action, Step};
use crate::json::Json;
use crate::record::Record;
use crate::run::Run;
use crate::state::{Failure, OpenStep, Phase};

/// Steps that run one after another.
struct Branch<'a> {
    steps: &'a [Step],
    place: Place,
}

impl<'a> Run<'a> {
    /// Walks the steps inside a group. Returns `None` if that has ended the group's attempt.
    pub(super) fn advance_group(
        &mut self,
        group: &'a Step,
        key: &str,
        place: &Place,
        open: &OpenStep,
        mode: Mode,
    ) -> Option<Progress> {
        let branches = branches_of(group, key, place, open);
        let width = match &group.action {
            Action::ForEach(each) => each.width,
            _ => usize::MAX,
        };
        match self.walk_branches(&branches, width, mode) {
            Progress::Pending => Some(Progress::Pending),
            Progress::Halted => Some(self.halt(key)),
            Progress::Done => {
                let output = self.group_output(group, key, place, &branches);
                self.record(Record::StepCompleted {
                    step: key.to_owned(),
                    output,
                    event_id: None,
                });
                None
            }
            Progress::Failed(Failure { step: cause, error }) => {
                // A retry would ask a person again who has already said no.
                if mode == Mode::Halting || self.holds_rejection(key) {
                    self.fail(key, &error, Some(cause));
                } else {
                    self.retry_or_fail(group, key, open.attempt, &error, Some(cause));
                }
                None
            }
        }
    }

    /// Walks branches, with at most `width` of them under way. If one has failed or is sure to,
    /// all of them halt.
    fn walk_branches(&mut self, branches: &[Branch<'a>], width: usize, mode: Mode) -> Progress {
        if mode == Mode::Halting || branches.iter().any(|branch| self.branch_will_fail(branch)) {
            return self.halt_branches(branches);
        }
        let mut pending = 0;
        let mut is_halted = false;
        for branch in branches {
            // Branches begin in order. So once `width` of them are pending, no later one has begun.
            if pending == width {
                break;
            }
            match self.walk_sequence(branch.steps, &branch.place, Mode::Normal) {
                Progress::Done => {}
                Progress::Halted => is_halted = true,
                Progress::Pending if !self.branch_will_fail(branch) => pending += 1,
                // The branches before this one must halt too, so the walk starts over.
                Progress::Pending | Progress::Failed(_) => return self.halt_branches(branches),
            }
        }
        if pending > 0 {
            Progress::Pending
        } else if is_halted {
            Progress::Halted
        } else {
            Progress::Done
        }
    }

    /// Halts every branch. The result is pending until their calls have ended, and is then the
    /// failure of the first branch that has one.
    fn halt_branches(&mut self, branches: &[Branch<'a>]) -> Progress {
        let mut is_pending = false;
        let mut is_halted = false;
        let mut first_failure = None;
        for branch in branches {
            match self.walk_sequence(branch.steps, &branch.place, Mode::Halting) {
                Progress::Done => {}
                Progress::Pending => is_pending = true,
                Progress::Halted => is_halted = true,
                Progress::Failed(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
        if is_pending {
            Progress::Pending
        } else if let Some(failure) = first_failure {
            Progress::Failed(failure)
        } else if is_halted {
            Progress::Halted
        } else {
            Progress::Done
        }
    }

    fn branch_will_fail(&self, branch: &Branch<'_>) -> bool {
        let mut steps = branch.steps.iter();
        steps.any(|step| self.will_fail(step, &branch.place.key(step)))
    }

    /// Whether a step has failed or is sure to. A group is sure to fail if it is on its last
    /// attempt and a step inside it will fail. Such a group stays open only until its calls have
    /// ended.
    fn will_fail(&self, step: &Step, key: &str) -> bool {
        match self.state.steps.get(key) {
            Some(Phase::Failed(_)) => true,
            Some(Phase::Open(open)) => {
                let retry = step.retry.as_ref();
                let is_last_attempt = retry.is_none_or(|retry| open.attempt >= retry.max_attempts);
                is_last_attempt && self.child_will_fail(step, key)
            }
            _ => false,
        }
    }

    /// Whether a step directly inside a group will fail.
    fn child_will_fail(&self, group: &Step, group_key: &str) -> bool {
        for (key, _) in self.state.inside(group_key) {
            // After the group's key comes `.label` or `[3].label`. For a step that lies deeper,
            // what follows the dot is a longer path, which is no child's id.
            let Some((_, id)) = key[group_key.len()..].split_once('.') else {
                continue;
            };
            let mut children = group.action.inner().iter();
            if children.any(|child| child.id == id && self.will_fail(child, key)) {
                return true;
            }
        }
        false
    }

    /// Whether an approval inside a group, at any depth, has failed because a person rejected it.
    fn holds_rejection(&self, group_key: &str) -> bool {
        self.state
            .inside(group_key)
            .any(|(key, phase)| match phase {
                Phase::Failed(failure) => {
                    failure.error.starts_with(REJECTED) && self.is_approval(key)
                }
                _ => false,
            })
    }

    fn is_approval(&self, key: &str) -> bool {
        let step = self.flow.step(key);
        step.is_some_and(|step| matches!(step.action, Action::Approval { .. }))
    }

    /// The outputs of a group's steps, by id. A `for_each` gives a list, with those of each item.
    fn group_output(
        &self,
        group: &Step,
        key: &str,
        place: &Place,
        branches: &[Branch<'_>],
    ) -> Json {
        if !matches!(group.action, Action::ForEach(_)) {
            return self.outputs_by_id(group.action.inner(), &place.inside(key));
        }
        let items: Vec<Json> = branches
            .iter()
            .map(|branch| self.outputs_by_id(branch.steps, &branch.place))
            .collect();
        Json::of(&items)
    }

    fn outputs_by_id(&self, steps: &[Step], place: &Place) -> Json {
        let mut outputs = BTreeMap::new();
        for step in steps {
            outputs.insert(&step.id, self.state.output(&place.key(step)));
        }
        Json::of(&outputs)
    }
}

fn branches_of<'a>(group: &'a Step, key: &str, place: &Place, open: &OpenStep) -> Vec<Branch<'a>> {
    let steps = group.action.inner();
    match &group.action {
        Action::ForEach(each) => {
            let items = open.items.as_ref().and_then(Json::items);
            let branch = |(index, item)| Branch {
                steps,
                place: place.inside_item(key, index, &each.name, item),
            };
            items
                .unwrap_or_default()
                .into_iter()
                .enumerate()
                .map(branch)
                .collect()
        }
        Action::Parallel(_) => {
            let branch = |step| Branch {
                steps: std::slice::from_ref(step),
                place: place.inside(key),
            };
            steps.iter().map(branch).collect()
        }
        _ => vec![Branch {
            steps,
            place: place.inside(key),
        }],
    }
}
