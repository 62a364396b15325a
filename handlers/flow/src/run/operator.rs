//! What an operator may ask of a run. A request that is refused changes nothing, and its error is
//! a message for the operator.

use chrono::TimeDelta;

use super::Run;
use crate::definition::Action;
use crate::key::step_id;
use crate::record::{Attribution, Record};
use crate::state::{Approval, Decision};

/// An error lists at most this many of the approvals that wait.
const MAX_LISTED_APPROVALS: usize = 10;

impl Run<'_> {
    /// Grants an approval. `step` is a key or an id, and may be left out if only one approval
    /// waits.
    pub fn approve(&mut self, step: Option<&str>, attribution: Attribution) -> Result<(), String> {
        let decision = self.decision(step, attribution)?;
        self.record(Record::ApprovalGranted(decision));
        Ok(())
    }

    /// Rejects an approval. `step` is as for [`Self::approve`].
    pub fn reject(&mut self, step: Option<&str>, attribution: Attribution) -> Result<(), String> {
        let decision = self.decision(step, attribution)?;
        self.record(Record::ApprovalRejected(decision));
        Ok(())
    }

    /// Moves an approval's deadline to `span` from now, unless the deadline is already later. The
    /// default span is the step's whole timeout. An approval with no deadline keeps none.
    pub fn defer(
        &mut self,
        step: Option<&str>,
        span: Option<TimeDelta>,
        attribution: Attribution,
    ) -> Result<(), String> {
        let approval = self.find_approval(step)?;
        let timeout = self.approval_timeout(&approval.step);
        let span = span.or(timeout).unwrap_or_default();
        let until = approval.until.map(|deadline| deadline.max(self.now + span));
        self.record(Record::ApprovalDeferred {
            step: approval.step.clone(),
            by: attribution.by,
            reason: attribution.reason,
            until,
        });
        self.replace_timer(&approval.step, until);
        Ok(())
    }

    /// Ends the run where it stands. The steps under `on_failure` do not run.
    pub fn cancel(&mut self, attribution: Attribution) -> Result<(), String> {
        if self.state.has_ended() {
            return Err(format!("the run is already {}", self.state.status()));
        }
        let current: Vec<String> = self.state.current_steps().map(str::to_owned).collect();
        for key in &current {
            self.withdraw(key);
        }
        self.record(Record::RunCancelled(attribution));
        Ok(())
    }

    /// Makes a failed run go on from the steps that failed.
    pub fn retry(&mut self, attribution: Attribution) -> Result<(), String> {
        if self.state.failure().is_none() {
            return Err(format!(
                "only a failed run can be retried, and this one is {}",
                self.state.status()
            ));
        }
        self.record(Record::RunRetried(attribution));
        Ok(())
    }

    fn decision(&self, step: Option<&str>, attribution: Attribution) -> Result<Decision, String> {
        let approval = self.find_approval(step)?;
        Ok(Decision {
            step: approval.step,
            by: attribution.by,
            reason: attribution.reason,
        })
    }

    /// The one waiting approval that the operator means.
    fn find_approval(&self, step: Option<&str>) -> Result<Approval, String> {
        let waiting = self.state.approvals();
        if waiting.is_empty() {
            return Err(match self.state.current_steps().next() {
                Some(step) => format!("no approval waits; the run is at the step {step}"),
                None => format!("no approval waits; the run is {}", self.state.status()),
            });
        }
        let is_meant = |approval: &&Approval| match step {
            Some(step) => approval.step == step || step_id(&approval.step) == step,
            None => true,
        };
        let meant: Vec<&Approval> = waiting.iter().filter(is_meant).collect();
        let [approval] = meant[..] else {
            let listed = waiting.iter().take(MAX_LISTED_APPROVALS);
            let keys: Vec<&str> = listed.map(|approval| approval.step.as_str()).collect();
            return Err(format!(
                "name one `step` of those that wait for approval: {}",
                keys.join(", ")
            ));
        };
        if approval.until.is_some_and(|until| until <= self.now) {
            return Err("the approval has timed out".to_owned());
        }
        Ok(approval.clone())
    }

    /// The timeout that the definition gives the approval with this key.
    fn approval_timeout(&self, key: &str) -> Option<TimeDelta> {
        match &self.flow.step(key)?.action {
            Action::Approval { timeout, .. } => timeout.millis.map(TimeDelta::milliseconds),
            _ => None,
        }
    }
}
