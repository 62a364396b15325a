//! Random pools, limits, traffic and faults. No limit is passed, no slot leaks, and no lane starves.

use std::time::Duration;

use super::world::{Behaviour, Event, World};
use super::{first_seed, millis, secs};
use crate::policy::limits::{Limits, Rate};

const RUNS: u64 = 100;
/// After this many milliseconds nothing more is published, and every receiver answers.
const TROUBLE_ENDS: u64 = 40_000;

fn pick<T: Copy>(world: &mut World, choices: &[T]) -> T {
    choices[world.random.usize(..choices.len())]
}

fn any_time(world: &mut World) -> Duration {
    millis(world.random.u64(..TROUBLE_ENDS))
}

fn any_behaviour(world: &mut World) -> Behaviour {
    let time = millis(pick(world, &[1, 20, 300, 2500]));
    let answers = Behaviour::AnswersIn(time);
    let others = [Behaviour::Fails, Behaviour::AsksForABreak, Behaviour::Hangs];
    let other = pick(world, &others);
    pick(world, &[answers, other])
}

fn add_any_receiver(world: &mut World) {
    let gap = pick(
        world,
        &[None, None, None, Some(millis(5)), Some(millis(400))],
    );
    let limits = Limits {
        concurrency: pick(world, &[1, 3, 64]),
        fleet_concurrency: pick(world, &[None, None, None, Some(1), Some(5)]),
        rate: gap.map(|gap| Rate { gap }),
        breaker: pick(world, &[Limits::default().breaker, None]),
        ..Limits::default()
    };
    let behaviour = any_behaviour(world);
    let index = world.add_receiver(behaviour, limits);
    for _ in 0..3 {
        let at = any_time(world);
        let behaviour = any_behaviour(world);
        world.at(at, Event::Change(index, behaviour));
    }
    let recovery = Event::Change(index, Behaviour::AnswersIn(millis(10)));
    world.at(millis(TROUBLE_ENDS), recovery);
}

/// Commits a batch of rows. Some are due later, and some are due at a time that claims have passed.
fn add_any_commit(world: &mut World) -> Duration {
    let at = any_time(world);
    let due = pick(world, &[at, at, at + secs(2), at.saturating_sub(secs(5))]);
    let bytes = pick(world, &[300, 300, 300, 200_000, 4_000_000]);
    let receivers = world.receivers.len();
    let first = world.random.usize(..receivers);
    let spread = pick(world, &[1, 1, receivers]);
    let mut rows = Vec::new();
    for number in 0..pick(world, &[1, 1, 5, 40]) {
        let tenant = world.random.usize(..4);
        let mut row = world.row((first + number % spread) % receivers, tenant, due);
        row.bytes = bytes;
        row.locked_until = pick(world, &[at, at, at, at + secs(1)]);
        rows.push(row);
    }
    world.at(at, Event::Commit(rows));
    at
}

fn any_world(seed: u64) -> World {
    let mut random = fastrand::Rng::with_seed(seed);
    let concurrency = random.choice([1, 2, 4, 16, 64, 1024]).unwrap();
    let overflow = random.choice([0, 0, 3, 4096]).unwrap();
    let mut world = World::new(seed, concurrency, overflow);
    world.failure_odds = Some(20);
    for _ in 0..pick(&mut world, &[1, 2, 7, 40]) {
        add_any_receiver(&mut world);
    }
    for _ in 0..30 {
        let committed = add_any_commit(&mut world);
        // A resume that comes just as a claim reads the pause is the hardest to get right.
        let index = world.random.usize(..world.receivers.len());
        let resumed = committed + Duration::from_micros(world.random.u64(..5000));
        world.at(committed.saturating_sub(secs(1)), Event::Pause(index));
        world.at(resumed, Event::Resume(index));
    }
    world
}

#[test]
fn every_row_is_delivered_within_all_limits_and_nothing_is_left_behind() {
    for seed in first_seed()..first_seed() + RUNS {
        println!("seed {seed}");
        let mut world = any_world(seed);
        for step in 1..=120 {
            world.run_until(millis(500) * step);
            world.assert_counts_agree();
        }
        world.run_until(secs(600));
        assert_eq!(world.unsent, 0);
        // Both budgets may be passed by one claim, and by the row that ends it.
        assert!(world.most_bytes < (56 + 16) << 20, "{}", world.most_bytes);

        world.run_until(secs(3 * 3600));
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_draining_pool_starts_nothing_more_and_gives_up_all_that_it_holds() {
    for seed in first_seed()..first_seed() + RUNS / 5 {
        println!("seed {seed}");
        let mut world = any_world(seed);
        let at = any_time(&mut world);
        world.run_until(at);
        world.at(at, Event::Drain);
        world.run_until(at);
        let attempts = |world: &World| -> usize {
            let receivers = world.receivers.iter();
            receivers.map(|receiver| receiver.attempts).sum()
        };
        let before = attempts(&world);
        world.run_until(secs(100));
        assert_eq!(attempts(&world), before);
        assert_eq!(world.schedule.totals.sum(|usage| usage.bytes), 0);
    }
}
