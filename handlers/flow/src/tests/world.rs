//! A stand-in for the database. It keeps only a run's history and its pending dispatches, and makes
//! random things happen to them.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use fastrand::Rng;
use outboxd_contract::Event;

use crate::definition::Flow;
use crate::{Attribution, Effect, Entry, Json, Record, Run, Signal, State};

/// A step's dispatch.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Pending {
    Call,
    Timer(Option<DateTime<Utc>>),
    /// A timer that an event can fire early.
    Wait(Option<DateTime<Utc>>),
}

pub(super) struct World<'a> {
    flow: &'a Flow,
    event: &'a Event,
    now: DateTime<Utc>,
    pub(super) history: Vec<Entry>,
    /// By the key of the step.
    pending: BTreeMap<String, Pending>,
}

impl<'a> World<'a> {
    /// A world in which a run has made its first transition.
    pub(super) fn start(flow: &'a Flow, event: &'a Event) -> Self {
        let mut world = Self {
            flow,
            event,
            now: DateTime::UNIX_EPOCH,
            history: Vec::new(),
            pending: BTreeMap::new(),
        };
        world.commit(Run::start(flow, 1, event, 1, world.now));
        world
    }

    /// The state, folded from the last checkpoint.
    pub(super) fn state(&self) -> State {
        let is_checkpoint = |entry: &Entry| matches!(entry.record, Record::CheckpointWritten(_));
        let checkpoint = self.history.iter().rposition(is_checkpoint);
        self.fold_from(checkpoint.unwrap_or(0))
    }

    pub(super) fn fold_from(&self, index: usize) -> State {
        State::fold(self.history[index..].iter().cloned()).unwrap()
    }

    /// Makes something happen to one pending step. If there is none, retries the failed run.
    pub(super) fn transition(&mut self, random: &mut Rng) {
        let attribution = Attribution {
            by: "ann".to_owned(),
            reason: None,
        };
        let Some(step) = random.choice(self.pending.keys()).cloned() else {
            let mut run = self.resume();
            run.retry(attribution).unwrap();
            self.commit(run);
            return;
        };
        let signal = self.random_signal(&step, random);
        let mut run = self.resume();
        if random.u16(..400) == 0 {
            run.cancel(attribution).unwrap();
        } else if let Some(signal) = signal {
            if !matches!(signal, Signal::Retrying { .. }) {
                self.pending.remove(&step);
            }
            // A signal for a step that the run does not have must do no harm.
            run.signal("gone", signal.clone());
            run.signal(&step, signal);
        } else if random.u8(..4) == 0 {
            let span = TimeDelta::milliseconds(20);
            run.defer(Some(&step), Some(span), attribution).unwrap();
        } else if random.u8(..10) > 0 {
            run.approve(Some(&step), attribution).unwrap();
        } else {
            run.reject(Some(&step), attribution).unwrap();
        }
        self.commit(run);
    }

    fn resume(&self) -> Run<'a> {
        Run::resume(self.flow, self.event, 1, self.state(), self.now)
    }

    /// A signal for a pending step, or `None` if a person should answer its approval instead.
    fn random_signal(&mut self, step: &str, random: &mut Rng) -> Option<Signal> {
        let roll = random.u8(..40);
        let signal = match (self.pending[step], roll) {
            (Pending::Call, 0) => Signal::Failed("no".to_owned()),
            (Pending::Call, 1..6) => Signal::Retrying {
                attempt: 1,
                error: String::new(),
                at: self.now,
            },
            (Pending::Call, _) => {
                let output = r#"{"price":19.90,"n":18446744073709551617}"#;
                Signal::Sent(Json::parse(output.to_owned()))
            }
            (Pending::Wait(_), 4..) => Signal::Due(Some((random.i64(..), Json::default()))),
            (Pending::Timer(_), 4..) if self.can_be_answered(step) => return None,
            // The timer fires early.
            (Pending::Timer(_) | Pending::Wait(_), 0) => Signal::Due(None),
            (Pending::Timer(until) | Pending::Wait(until), _) => {
                self.now = self.now.max(until.unwrap_or(self.now));
                Signal::Due(None)
            }
        };
        Some(signal)
    }

    fn can_be_answered(&self, step: &str) -> bool {
        let approvals = self.state().approvals();
        approvals
            .iter()
            .any(|approval| approval.step == step && approval.until > Some(self.now))
    }

    /// Ends a transition, stores its changes, and checks that they agree with each other.
    fn commit(&mut self, run: Run<'a>) {
        let changes = run.finish();
        for entry in changes.entries {
            let stored = entry.record.to_stored();
            let record =
                Record::decode(&stored.kind, stored.version, stored.payload.get()).unwrap();
            self.history.push(Entry { record, ..entry });
        }
        for (step, effect) in changes.effects {
            self.carry_out(step, &effect);
        }
        assert_eq!(self.state(), changes.state);
        assert_eq!(
            Vec::from_iter(changes.state.current_steps()),
            Vec::from_iter(self.pending.keys()),
            "a step is stranded, or a dispatch is left over"
        );
        assert_eq!(self.pending.is_empty(), changes.state.has_ended());
    }

    fn carry_out(&mut self, step: String, effect: &Effect<'_>) {
        match effect {
            Effect::Call(_) => self.queue(step, Pending::Call),
            Effect::Timer(until) => self.queue(step, Pending::Timer(*until)),
            Effect::Wait(_) => {
                let Pending::Timer(until) = self.pending[&step] else {
                    panic!("the wait of {step} has no timer");
                };
                self.pending.insert(step, Pending::Wait(until));
            }
            Effect::Withdraw => {
                self.pending.remove(&step);
            }
        }
    }

    fn queue(&mut self, step: String, dispatch: Pending) {
        let replaced = self.pending.insert(step, dispatch);
        assert_eq!(replaced, None, "a step has two dispatches");
    }
}
