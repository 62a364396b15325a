//! Random flows, driven through random outcomes by a world that keeps only their history and their effects.

use std::collections::{BTreeMap, HashSet};

use chrono::{DateTime, TimeDelta, Utc};
use fastrand::Rng;
use outboxd_contract::Event;
use serde_json::json;

use crate::definition::{Action, Callee, Flow, ForEach, Retry, Step, Timeout, WaitFor};
use crate::*;

const WIDTH: usize = 2;

fn random_steps(random: &mut Rng, ids: &mut u32, depth: u32) -> Vec<Step> {
    let count = random.u8(1..5);
    let step = |_| {
        *ids += 1;
        let (id, timeout) = (
            format!("s{ids}"),
            Timeout {
                millis: Some(random.i64(1..9)),
                goes_on: random.bool(),
            },
        );
        let action = match random.u8(..if depth < 3 { 9 } else { 6 }) {
            0..=2 => {
                let body = if random.u8(..150) == 0 {
                    r#""{{ payload.missing }}""#
                } else {
                    r#"{"all": "{{ steps }}"}"#
                };
                let (kind, dispatch_type) = ("webhook".to_owned(), String::new());
                Action::Call(Callee {
                    kind,
                    dispatch_type,
                    target: json!({}),
                    body: Some(body.to_owned().into()),
                    retry: None,
                })
            }
            3 => Action::Sleep {
                millis: random.i64(0..9),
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
                goes_on_if_rejected: random.bool(),
            },
            6 => Action::Steps(random_steps(random, ids, depth + 1)),
            7 => Action::Parallel(random_steps(random, ids, depth + 1)),
            _ => {
                let items = json!(Vec::from_iter(0..random.u8(..5))).to_string().into();
                Action::ForEach(ForEach {
                    items,
                    name: "item".to_owned(),
                    width: WIDTH,
                    steps: random_steps(random, ids, depth + 1),
                })
            }
        };
        let retry = (random.bool() && !matches!(action, Action::Call(_))).then(|| Retry {
            max_attempts: 2,
            delays_ms: vec![1],
        });
        Step {
            id,
            condition: (random.u8(..6) == 0).then(|| format!("payload.n > {}", random.u8(..10))),
            retry,
            action,
        }
    };
    (0..count).map(step).collect()
}

/// Its time, and whether an event can cut it short.
type Timer = (Option<DateTime<Utc>>, bool);

struct World<'a> {
    flow: &'a Flow,
    event: &'a Event,
    now: DateTime<Utc>,
    history: Vec<Entry>,
    /// By step: a call, or a timer.
    pending: BTreeMap<String, Option<Timer>>,
}

impl<'a> World<'a> {
    fn state(&self) -> State {
        let checkpoint = self
            .history
            .iter()
            .rposition(|entry| matches!(entry.record, Record::CheckpointWritten(_)));
        State::fold(self.history[checkpoint.unwrap_or(0)..].iter().cloned()).unwrap()
    }

    fn commit(&mut self, run: Run<'a>) {
        let Changes {
            state,
            entries,
            effects,
        } = run.finish();
        for entry in entries {
            let (kind, version, payload) = entry.record.encode();
            self.history.push(Entry {
                record: Record::decode(&kind, version, payload.get()).unwrap(),
                ..entry
            });
        }
        for (step, effect) in effects {
            let replaced = match effect {
                Effect::Call(_) => self.pending.insert(step, None),
                Effect::Timer(until) => self.pending.insert(step, Some((until, false))),
                Effect::Wait(_) => self
                    .pending
                    .get_mut(&step)
                    .unwrap()
                    .as_mut()
                    .map(|timer| timer.1 = true)
                    .and(None),
                Effect::Withdraw => self.pending.remove(&step).and(None),
            };
            assert_eq!(replaced, None, "a step has two dispatches");
        }
        assert_eq!(self.state(), state);
        assert!(
            state.current_steps().eq(self.pending.keys()),
            "a step is stranded, or a dispatch is left over"
        );
        assert_eq!(self.pending.is_empty(), state.ending.is_some());
    }

    fn turn(&mut self, random: &mut Rng) {
        let (state, signature) = (
            self.state(),
            Signature {
                by: "ann".to_owned(),
                reason: None,
            },
        );
        let step = random
            .choice(self.pending.keys())
            .cloned()
            .unwrap_or_default();
        let is_approval = state
            .approvals()
            .iter()
            .any(|approval| approval.step == step && approval.until > Some(self.now));
        let signal = match (self.pending.get(&step).copied(), random.u8(..40)) {
            (Some(None), 0) => Some(Signal::Failed("no".to_owned())),
            (Some(None), 1..6) => Some(Signal::Retrying {
                attempt: 1,
                error: String::new(),
                at: self.now,
            }),
            (Some(None), _) => Some(Signal::Sent(Json::parse(
                r#"{"price":19.90,"n":18446744073709551617}"#.to_owned(),
            ))),
            (Some(Some((_, true))), 4..) => {
                Some(Signal::Due(Some((random.i64(..), Json::default()))))
            }
            (Some(Some(_)), 4..) if is_approval => None,
            (Some(Some((until, _))), chance) => {
                self.now = self
                    .now
                    .max(until.filter(|_| chance > 0).unwrap_or(self.now));
                Some(Signal::Due(None))
            }
            (None, _) => None,
        };
        let mut run = Run::resume(self.flow, self.event, 1, state, self.now);
        match signal {
            _ if step.is_empty() => run.retry(signature).unwrap(),
            _ if random.u16(..400) == 0 => run.cancel(signature).unwrap(),
            None if random.u8(..4) == 0 => run
                .defer(Some(&step), Some(TimeDelta::milliseconds(20)), signature)
                .unwrap(),
            None => run
                .decide(Some(&step), random.u8(..10) > 0, signature)
                .unwrap(),
            Some(signal) => {
                self.pending
                    .retain(|key, _| *key != step || matches!(signal, Signal::Retrying { .. }));
                run.signal("gone", signal.clone());
                run.signal(&step, signal);
            }
        }
        self.commit(run);
    }
}

#[test]
fn folding_from_any_checkpoint_equals_folding_from_the_start() {
    let (mut kinds, mut event) = (HashSet::new(), Event::default());
    event.payload = r#"{"n": 5}"#.to_owned();
    for seed in 0..200 {
        println!("seed {seed}");
        let (mut random, mut ids) = (Rng::with_seed(seed), 0);
        let (steps, on_failure) = (
            random_steps(&mut random, &mut ids, 0),
            random_steps(&mut random, &mut ids, 2),
        );
        let flow = Flow {
            name: "f".to_owned(),
            description: None,
            steps,
            on_failure,
        };
        let mut world = World {
            flow: &flow,
            event: &event,
            now: DateTime::UNIX_EPOCH,
            history: vec![],
            pending: BTreeMap::new(),
        };
        world.commit(Run::start(&flow, 1, &event, 1, world.now));
        let mut retries = 0..3;
        while matches!(world.state().status(), "running" | "waiting")
            || world.state().failure().is_some() && retries.next().is_some()
        {
            world.turn(&mut random);
            let whole = State::fold(world.history.iter().cloned()).unwrap();
            assert_eq!(world.state(), whole);
            for (each, _) in whole
                .steps
                .iter()
                .filter(|(key, _)| whole.open(key).is_some_and(|open| open.items.is_some()))
            {
                let items: HashSet<_> = whole
                    .current_steps()
                    .filter_map(|key| key.strip_prefix(&format!("{each}["))?.split(']').next())
                    .collect();
                assert!(items.len() <= WIDTH);
            }
        }

        let mut done = HashSet::new();
        for (place, Entry { record, .. }) in world.history.iter().enumerate() {
            kinds.insert(record.encode().0);
            match record {
                Record::StepStarted { step, .. } => {
                    assert!(!done.contains(step), "{step} ran again")
                }
                Record::StepCompleted { step, .. } => _ = done.insert(step),
                Record::CheckpointWritten(_) => {
                    assert_eq!(
                        State::fold(world.history[place..].iter().cloned()).unwrap(),
                        world.state()
                    )
                }
                _ => {}
            }
        }
    }
    assert_eq!(kinds.len(), 16, "the seeds reach only {kinds:?}");
}

#[test]
fn an_old_record_is_upcast_as_it_is_read_and_a_newer_one_is_refused() {
    let rename: record::Upcaster = |payload| Ok(payload.replace("\"name\"", "\"id\""));
    let table: &[(&str, &[record::Upcaster])] = &[(
        "STEP_SKIPPED",
        &[rename, |payload| Ok(payload.replace("\"id\"", "\"step\""))],
    )];
    for (version, key) in [(1, "name"), (2, "id"), (3, "step")] {
        let record = Record::decode_with(
            table,
            "STEP_SKIPPED",
            version,
            &format!(r#"{{"{key}": "a"}}"#),
        );
        assert_eq!(
            record,
            Ok(Record::StepSkipped {
                step: "a".to_owned()
            })
        );
    }
    assert!(
        Record::decode("STEP_SKIPPED", 2, r#"{"step": "a"}"#).is_err()
            && Record::decode("NEW_KIND", 1, "{}").is_err()
    );
}
