//! Thousands of destinations that hang, fail or wait, beside some that answer.

use std::ops::Range;
use std::time::Duration;

use super::world::{Behaviour, Event, TIMEOUT, World};
use super::{first_seed, millis, secs};
use crate::policy::limits::{Limits, Rate};

const QUICK: Behaviour = Behaviour::AnswersIn(Duration::from_millis(5));
/// A look, the claim that is under way and one more take at most this long in a simulation.
const NO_WAIT: Duration = Duration::from_millis(10);

fn default_pool() -> World {
    World::new(first_seed(), 1024, 4096)
}

/// Adds receivers that each have a backlog when the worker starts. Returns their indexes.
fn add_backlogs(
    world: &mut World,
    count: usize,
    rows: usize,
    behaviour: Behaviour,
) -> Range<usize> {
    add_limited_backlogs(world, count, rows, behaviour, Limits::default())
}

fn add_limited_backlogs(
    world: &mut World,
    count: usize,
    rows: usize,
    behaviour: Behaviour,
    limits: Limits,
) -> Range<usize> {
    let first = world.receivers.len();
    let mut backlog = Vec::new();
    for _ in 0..count {
        let index = world.add_receiver(behaviour, limits);
        backlog.extend((0..rows).map(|_| world.row(index, 0, Duration::ZERO)));
    }
    world.start_with_backlog(backlog);
    first..first + count
}

/// Adds 50 events a second, each for a new receiver that answers. Returns the receivers' indexes.
fn add_trickle(world: &mut World, from: Duration, seconds: u32) -> Range<usize> {
    let first = world.receivers.len();
    for number in 0..seconds * 50 {
        let at = from + millis(20) * number;
        let index = world.add_receiver(QUICK, Limits::default());
        let row = world.row(index, 0, at);
        world.at(at, Event::Commit(vec![row]));
    }
    first..world.receivers.len()
}

/// The longest that any of these receivers waited for its one row.
fn longest_wait(world: &World, receivers: Range<usize>) -> Duration {
    let wait = |index: usize| match world.receivers[index].deliveries.first() {
        Some((published, started)) => *started - *published,
        None => Duration::MAX,
    };
    receivers.map(wait).max().unwrap()
}

fn fewest_attempts(world: &World, receivers: Range<usize>) -> usize {
    let attempts = receivers.map(|index| world.receivers[index].attempts);
    attempts.min().unwrap()
}

/// The most of these times, which are in order, that fall within one second.
fn most_in_a_second(times: &[Duration]) -> usize {
    let within = |(index, time): (usize, &Duration)| {
        times[index..].partition_point(|later| *later < *time + secs(1))
    };
    times.iter().enumerate().map(within).max().unwrap_or(0)
}

#[test]
fn after_a_restart_no_hanging_crowd_delays_a_first_attempt_and_its_timeouts_are_spread() {
    for (concurrency, overflow, hanging) in [(1024, 4096, 6000), (1024, 0, 2000), (16, 0, 30)] {
        let mut world = World::new(first_seed(), concurrency, overflow);
        let crowd = add_backlogs(&mut world, hanging, 5, Behaviour::Hangs);
        // Events go on being published for the crowd too.
        for (number, index) in (0..).zip(crowd.clone()) {
            let at = secs(1) + millis(2) * number;
            let row = world.row(index, 0, at);
            world.at(at, Event::Commit(vec![row]));
        }
        let healthy = add_trickle(&mut world, millis(1), 40);
        world.run_until(secs(70));
        let wait = longest_wait(&world, healthy);
        assert!(wait <= NO_WAIT, "{wait:?} in a pool of {concurrency}");
        assert_ne!(fewest_attempts(&world, crowd), 0);
        let wave = most_in_a_second(&world.timeouts);
        assert!(wave <= 700, "{wave} timeouts in a second");
    }
}

#[test]
fn destinations_that_are_known_to_hang_take_turns_and_leave_the_overflow_free() {
    let mut world = default_pool();
    let crowd = add_backlogs(&mut world, 2000, 5, Behaviour::Hangs);
    world.run_until(TIMEOUT * 2);
    world.most_in_flight = 0;
    world.timeouts.clear();
    world.run_until(TIMEOUT * 10);
    assert!(world.most_in_flight <= 769, "{}", world.most_in_flight);
    let wave = most_in_a_second(&world.timeouts);
    assert!(wave <= 140, "{wave} timeouts in a second");
    let fewest = fewest_attempts(&world, crowd);
    assert!(fewest >= 3, "{fewest}");
}

#[test]
fn a_destination_that_answered_some_seconds_ago_does_not_wait_for_a_full_overflow() {
    let mut world = World::new(first_seed(), 32, 64);
    let healthy = world.add_receiver(QUICK, Limits::default());
    for at in [millis(1), secs(8), secs(11)] {
        let row = world.row(healthy, 0, at);
        world.at(at, Event::Commit(vec![row]));
    }
    for number in 1..=120 {
        let at = millis(50) * number;
        let index = world.add_receiver(Behaviour::Hangs, Limits::default());
        let row = world.row(index, 0, at);
        world.at(at, Event::Commit(vec![row]));
    }
    world.run_until(secs(12));
    assert!(world.most_in_flight >= 88, "{}", world.most_in_flight);
    let deliveries = &world.receivers[healthy].deliveries;
    assert_eq!(deliveries.len(), 3);
    for (published, started) in deliveries {
        assert!(*started - *published <= NO_WAIT, "{deliveries:?}");
    }
}

#[test]
fn thousands_that_were_answering_and_hang_at_once_delay_no_first_attempt() {
    for overflow in [4096, 0] {
        let mut world = World::new(first_seed(), 1024, overflow);
        let crowd = add_backlogs(&mut world, 3000, 12, Behaviour::AnswersIn(millis(150)));
        for index in crowd.clone() {
            world.at(secs(3), Event::Change(index, Behaviour::Hangs));
        }
        let healthy = add_trickle(&mut world, secs(3), 35);
        world.run_until(secs(40));
        assert!(world.timeouts.len() >= 960, "{}", world.timeouts.len());
        let wait = longest_wait(&world, healthy);
        assert!(wait <= NO_WAIT, "{wait:?} with an overflow of {overflow}");
    }
}

#[test]
fn a_backlog_drains_as_fast_beside_a_crowd_that_hangs_or_fails() {
    let delivered_beside = |count, behaviour| {
        let mut world = default_pool();
        add_backlogs(&mut world, count, 5, behaviour);
        // Each of these can fill its own concurrency, and together they fill the pool.
        let slow = Behaviour::AnswersIn(millis(500));
        let busy: Vec<usize> = (0..16)
            .map(|_| world.add_receiver(slow, Limits::default()))
            .collect();
        let mut rows = Vec::new();
        for number in 0..24_000 {
            rows.push(world.row(busy[number % 16], 0, secs(1)));
        }
        world.at(secs(1), Event::Commit(rows));
        world.run_until(secs(11));
        let delivered = busy
            .iter()
            .map(|index| world.receivers[*index].deliveries.len());
        delivered.sum::<usize>()
    };
    let alone = delivered_beside(0, Behaviour::Hangs);
    for behaviour in [Behaviour::Hangs, Behaviour::Fails] {
        let beside = delivered_beside(5000, behaviour);
        assert!(
            beside * 100 >= alone * 85,
            "{beside} of {alone}: {behaviour:?}"
        );
    }
}

#[test]
fn after_a_restart_a_recent_backlog_does_not_wait_for_a_crowd_with_old_ones() {
    let mut world = default_pool();
    world.run_until(secs(60));
    let mut backlog = Vec::new();
    for index in 0..5000 {
        let is_healthy = index == 2500;
        let behaviour = if is_healthy { QUICK } else { Behaviour::Hangs };
        world.add_receiver(behaviour, Limits::default());
        backlog.push(world.row(index, 0, if is_healthy { secs(59) } else { secs(1) }));
    }
    world.start_with_backlog(backlog);
    world.run_until(secs(60) + millis(200));
    assert_eq!(world.receivers[2500].deliveries.len(), 1);
}

#[test]
fn in_a_pool_that_is_always_full_every_lane_gets_its_turn() {
    for concurrency in [1, 4, 64] {
        let mut world = World::new(first_seed(), concurrency, 0);
        add_backlogs(&mut world, 3, 2000, Behaviour::AnswersIn(millis(400)));
        let failing = add_backlogs(&mut world, 10, 50, Behaviour::Fails);
        let shared = world.add_receiver(QUICK, Limits::default());
        let mut rows: Vec<_> = (0..5000).map(|_| world.row(shared, 0, secs(1))).collect();
        rows.extend((1..=5).map(|tenant| world.row(shared, tenant, secs(2))));
        world.at(secs(2), Event::Commit(rows));
        world.run_until(secs(30));

        let fewest = fewest_attempts(&world, failing);
        assert!(fewest >= 2, "{fewest} attempts in a pool of {concurrency}");
        let deliveries = world.receivers[shared].deliveries.iter().take(20);
        let of_small_tenants = deliveries.filter(|(published, _)| *published == secs(2));
        assert_eq!(of_small_tenants.count(), 5, "in a pool of {concurrency}");
    }
}

#[test]
fn lanes_that_are_paused_or_wait_for_a_rate_are_hardly_asked_about() {
    let mut world = default_pool();
    let hourly = Limits {
        rate: Some(Rate { gap: secs(3600) }),
        ..Limits::default()
    };
    add_limited_backlogs(&mut world, 500, 3, QUICK, hourly);
    for index in add_backlogs(&mut world, 500, 3, QUICK) {
        world.at(Duration::ZERO, Event::Pause(index));
    }
    world.run_until(secs(120));
    assert_eq!(
        world.schedule.queues.len(),
        500,
        "paused ones are forgotten"
    );
    world.lanes_claimed = 0;
    world.run_until(secs(180));
    assert!(world.lanes_claimed <= 500, "{}", world.lanes_claimed);
}

#[test]
fn memory_follows_the_destinations_that_have_work() {
    let mut world = default_pool();
    add_trickle(&mut world, Duration::ZERO, 100);
    world.run_until(secs(101));
    assert_eq!(world.unsent, 0);
    assert!(world.schedule.queues.len() <= 2048);
    world.run_until(secs(200));
    world.assert_nothing_is_left();
}

/// Adds a receiver that answers, with ten events a second. Returns its index.
fn add_steady(world: &mut World, seconds: u32) -> usize {
    let index = world.add_receiver(QUICK, Limits::default());
    for number in 0..seconds * 10 {
        let at = millis(100) * number;
        let row = world.row(index, 0, at);
        world.at(at, Event::Commit(vec![row]));
    }
    index
}

/// The longest that a receiver's rows waited, of those that were published at or after `since`.
fn longest_wait_since(world: &World, index: usize, since: Duration) -> Duration {
    let deliveries = world.receivers[index].deliveries.iter();
    let later = deliveries.filter(|(published, _)| *published >= since);
    later
        .map(|(published, started)| *started - *published)
        .max()
        .unwrap()
}

#[test]
fn newcomers_that_hang_and_fill_the_pool_do_not_stop_one_that_answers() {
    for (concurrency, overflow, gap) in [(1024, 4096, 2), (1024, 0, 10), (64, 0, 100)] {
        let mut world = World::new(first_seed(), concurrency, overflow);
        let steady = add_steady(&mut world, 14);
        for number in 1..14_000 / gap {
            let at = millis(gap * number);
            let index = world.add_receiver(Behaviour::Hangs, Limits::default());
            let row = world.row(index, 0, at);
            world.at(at, Event::Commit(vec![row]));
        }
        world.run_until(secs(14));
        assert_eq!(world.receivers[steady].deliveries.len(), 140);
        let wait = longest_wait_since(&world, steady, Duration::ZERO);
        assert!(wait <= NO_WAIT, "{wait:?} in a pool of {concurrency}");
    }
}

#[test]
fn a_brief_outage_does_not_put_a_destination_behind_a_crowd() {
    for behaviour in [Behaviour::Hangs, Behaviour::Fails] {
        let mut world = default_pool();
        add_backlogs(&mut world, 2000, 5, behaviour);
        let steady = add_steady(&mut world, 25);
        world.at(secs(20), Event::Change(steady, Behaviour::Fails));
        world.at(secs(21), Event::Change(steady, QUICK));
        world.run_until(secs(30));
        assert_eq!(world.receivers[steady].deliveries.len(), 250);
        let wait = longest_wait_since(&world, steady, secs(21));
        assert!(wait <= millis(100), "{wait:?} beside {behaviour:?}");
    }
}

#[test]
fn destinations_whose_retries_fail_do_not_keep_the_untried_ones_waiting() {
    let mut world = default_pool();
    let mut backlog = Vec::new();
    for index in 0..200 {
        let behaviour = if index == 100 {
            QUICK
        } else {
            Behaviour::Fails
        };
        world.add_receiver(behaviour, Limits::default());
        for _ in 0..100 {
            let mut retry = world.row(index, 0, Duration::from_micros(index as u64));
            retry.attempts = 2;
            backlog.push(retry);
        }
    }
    world.run_until(millis(1));
    world.start_with_backlog(backlog);
    world.run_until(secs(2));
    assert_eq!(world.receivers[100].deliveries.len(), 100);
}

#[test]
fn one_that_hangs_with_large_events_does_not_stop_the_untried_ones() {
    let mut world = default_pool();
    let large = add_steady(&mut world, 1);
    world.at(secs(2), Event::Change(large, Behaviour::Hangs));
    let mut rows: Vec<_> = (0..10).map(|_| world.row(large, 0, secs(3))).collect();
    rows.iter_mut().for_each(|row| row.bytes = 3_000_000);
    world.at(secs(3), Event::Commit(rows));
    world.run_until(secs(5));
    let untried = add_backlogs(&mut world, 40, 1, QUICK);
    world.run_until(secs(5) + millis(100));
    assert_eq!(fewest_attempts(&world, untried), 1);
}

#[test]
fn a_slow_rate_is_kept_up_beside_a_crowd_that_hangs() {
    let mut world = default_pool();
    let limits = Limits {
        rate: Some(Rate { gap: secs(2) }),
        ..Limits::default()
    };
    add_limited_backlogs(&mut world, 1, 100, QUICK, limits);
    world.run_until(secs(1));
    add_backlogs(&mut world, 5000, 2, Behaviour::Hangs);
    world.run_until(secs(21));
    assert_eq!(world.receivers[0].deliveries.len(), 11);
}

#[test]
fn a_pools_one_slow_destination_gets_all_its_slots_at_once() {
    let mut world = World::new(first_seed(), 3000, 0);
    let limits = Limits {
        concurrency: 2000,
        ..Limits::default()
    };
    add_limited_backlogs(&mut world, 1, 3000, Behaviour::AnswersIn(secs(60)), limits);
    world.run_until(millis(100));
    assert_eq!(world.most_in_flight, 2000);
}

#[test]
fn tenants_share_a_slow_rate_evenly() {
    let mut world = default_pool();
    let limits = Limits {
        rate: Some(Rate { gap: millis(500) }),
        ..Limits::default()
    };
    let index = world.add_receiver(QUICK, limits);
    let mut rows = Vec::new();
    for tenant in 0..2 {
        rows.extend((0..100).map(|_| world.row(index, tenant, millis(tenant as u64))));
    }
    world.at(millis(1), Event::Commit(rows));
    world.run_until(millis(9800));
    let deliveries = &world.receivers[index].deliveries;
    let of_first = deliveries
        .iter()
        .filter(|(published, _)| published.is_zero());
    assert_eq!((of_first.count(), deliveries.len()), (10, 20));
}
