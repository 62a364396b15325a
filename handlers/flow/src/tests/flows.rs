//! Random definitions of flows.

use fastrand::Rng;
use serde_json::json;

use crate::definition::{Action, Callee, Flow, ForEach, Retry, Step, Timeout, WaitFor};

/// The width of every `for_each`.
pub(super) const WIDTH: usize = 2;
/// A step this deep is never a group.
const MAX_DEPTH: u32 = 3;

pub(super) fn random_flow(random: &mut Rng) -> Flow {
    let mut generator = Generator { random, last_id: 0 };
    let steps = generator.steps(0);
    let on_failure = generator.steps(MAX_DEPTH - 1);
    Flow {
        name: "f".to_owned(),
        description: None,
        steps,
        on_failure,
    }
}

struct Generator<'a> {
    random: &'a mut Rng,
    last_id: u32,
}

impl Generator<'_> {
    fn steps(&mut self, depth: u32) -> Vec<Step> {
        let count = self.random.u8(1..5);
        (0..count).map(|_| self.step(depth)).collect()
    }

    fn step(&mut self, depth: u32) -> Step {
        self.last_id += 1;
        let mut step = Step {
            id: format!("s{}", self.last_id),
            condition: None,
            retry: None,
            action: self.action(depth),
        };
        if self.random.bool() && !matches!(step.action, Action::Call(_)) {
            step.retry = Some(Retry {
                max_attempts: 2,
                delays_ms: vec![1],
            });
        }
        if self.random.u8(..6) == 0 {
            step.condition = Some(format!("payload.n > {}", self.random.u8(..10)));
        }
        step
    }

    fn action(&mut self, depth: u32) -> Action {
        let timeout = Timeout {
            millis: Some(self.random.i64(1..9)),
            goes_on: self.random.bool(),
        };
        let choices = if depth < MAX_DEPTH { 9 } else { 6 };
        match self.random.u8(..choices) {
            0..=2 => self.call(),
            3 => Action::Sleep {
                millis: self.random.i64(0..9),
            },
            4 => Action::WaitFor(WaitFor {
                event_types: vec![],
                paths: vec![],
                values: "[]".to_owned().into(),
                timeout,
            }),
            5 => Action::Approval {
                timeout,
                message: None,
                goes_on_if_rejected: self.random.bool(),
            },
            6 => Action::Steps(self.steps(depth + 1)),
            7 => Action::Parallel(self.steps(depth + 1)),
            _ => {
                let items: Vec<u8> = (0..self.random.u8(..5)).collect();
                Action::ForEach(ForEach {
                    items: json!(items).to_string().into(),
                    name: "item".to_owned(),
                    width: WIDTH,
                    steps: self.steps(depth + 1),
                })
            }
        }
    }

    /// A webhook. Now and then its body cannot be filled in.
    fn call(&mut self) -> Action {
        let body = if self.random.u8(..150) == 0 {
            r#""{{ payload.missing }}""#
        } else {
            r#"{"all": "{{ steps }}"}"#
        };
        Action::Call(Callee {
            kind: "webhook".to_owned(),
            dispatch_type: String::new(),
            target: json!({}),
            body: Some(body.to_owned().into()),
            retry: None,
        })
    }
}
