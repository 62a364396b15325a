//! Random flows, driven through random outcomes.

mod flows;
mod world;

use std::collections::HashSet;

use fastrand::Rng;
use flows::{WIDTH, random_flow};
use outboxd_contract::Event;
use world::World;

use crate::{Record, State};

/// How often a failed run is retried.
const RETRIES: u32 = 3;

#[test]
fn folding_from_any_checkpoint_equals_folding_from_the_start() {
    let mut event = Event::default();
    event.payload = r#"{"n": 5}"#.to_owned();
    let mut kinds = HashSet::new();
    for seed in 0..200 {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let flow = random_flow(&mut random);
        let mut world = World::start(&flow, &event);
        drive_to_the_end(&mut world, &mut random);

        assert_no_completed_step_ran_again(&world);
        for (index, entry) in world.history.iter().enumerate() {
            if matches!(entry.record, Record::CheckpointWritten(_)) {
                assert_eq!(world.fold_from(index), world.state());
            }
            kinds.insert(entry.record.to_stored().kind);
        }
    }
    assert_eq!(kinds.len(), 16, "the seeds reach only {kinds:?}");
}

fn drive_to_the_end(world: &mut World<'_>, random: &mut Rng) {
    let mut retries_left = RETRIES;
    loop {
        match world.state().status() {
            "running" | "waiting" => {}
            "failed" if retries_left > 0 => retries_left -= 1,
            _ => return,
        }
        world.transition(random);
        let state = world.fold_from(0);
        assert_eq!(world.state(), state);
        assert_each_for_each_keeps_to_its_width(&state);
    }
}

fn assert_each_for_each_keeps_to_its_width(state: &State) {
    let is_for_each = |key: &&String| state.open(key).is_some_and(|open| open.items.is_some());
    for for_each in state.steps.keys().filter(is_for_each) {
        let prefix = format!("{for_each}[");
        let indexes: HashSet<&str> = state
            .current_steps()
            .filter_map(|key| key.strip_prefix(&prefix)?.split(']').next())
            .collect();
        assert!(indexes.len() <= WIDTH, "{for_each} is at {indexes:?}");
    }
}

fn assert_no_completed_step_ran_again(world: &World<'_>) {
    let mut completed = HashSet::new();
    for entry in &world.history {
        match &entry.record {
            Record::StepStarted { step, .. } => {
                assert!(!completed.contains(step), "{step} ran again");
            }
            Record::StepCompleted { step, .. } => {
                completed.insert(step);
            }
            _ => {}
        }
    }
}
