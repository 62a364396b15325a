//! Which of a worker's actors keep failing, and with what error.
//!
//! Failures are counted for each place in the code. So an actor that alternates between a statement
//! that works and one that fails still counts as failing.

use std::collections::HashMap;
use std::panic::Location;
use std::time::{Duration, Instant};

/// An actor keeps failing once it has failed this often in a row, over at least this long.
const LEAST_FAILURES: u32 = 3;
const LEAST_SPAN: Duration = Duration::from_secs(10);
/// A failure that is not repeated within this time is forgotten. It is longer than any actor waits
/// before it tries again.
const FORGET_AFTER: Duration = Duration::from_secs(35);

/// The place in the code that failed.
pub(crate) type Place = &'static Location<'static>;

/// Whom a failure is likely to affect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// This worker could not connect.
    Connecting,
    /// It lies in this worker, its role or its connection. Another worker could do better.
    ThisWorker,
    /// It lies in the database or in the work, so every worker would meet it.
    EveryWorker,
}

/// An actor that keeps failing.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failing {
    pub(crate) actor: String,
    pub(crate) lasted: Duration,
    /// Of its latest failure.
    pub(crate) cause: String,
    pub(crate) reach: Reach,
}

/// Failures in a row, at one place.
struct Streak {
    first: Instant,
    last: Instant,
    count: u32,
    cause: String,
    reach: Reach,
}

#[derive(Default)]
pub(crate) struct Failures(HashMap<(String, Place), Streak>);

impl Failures {
    pub(crate) fn failed(
        &mut self,
        actor: &str,
        place: Place,
        cause: String,
        reach: Reach,
        now: Instant,
    ) {
        self.0.retain(|_, streak| now < streak.last + FORGET_AFTER);
        let key = (actor.to_owned(), place);
        let earlier = self.0.get(&key);
        let streak = Streak {
            first: earlier.map_or(now, |streak| streak.first),
            last: now,
            count: earlier.map_or(1, |streak| streak.count.saturating_add(1)),
            cause,
            reach,
        };
        self.0.insert(key, streak);
    }

    pub(crate) fn succeeded(&mut self, actor: &str, place: Place) {
        self.0.remove(&(actor.to_owned(), place));
    }

    /// Some actor has connected. Those that could not may have no reason to try again soon.
    pub(crate) fn connected(&mut self) {
        self.0.retain(|_, streak| streak.reach != Reach::Connecting);
    }

    /// The actors that keep failing, by name. Each comes once, with its longest streak.
    pub(crate) fn failing(&self, now: Instant) -> Vec<Failing> {
        let mut failing = Vec::new();
        for ((actor, _), streak) in &self.0 {
            let is_long =
                streak.count >= LEAST_FAILURES && streak.last - streak.first >= LEAST_SPAN;
            if is_long && now < streak.last + FORGET_AFTER {
                failing.push(Failing {
                    actor: actor.clone(),
                    lasted: now - streak.first,
                    cause: streak.cause.clone(),
                    reach: streak.reach,
                });
            }
        }
        failing.sort_by(|a, b| a.actor.cmp(&b.actor).then(b.lasted.cmp(&a.lasted)));
        failing.dedup_by(|later, earlier| later.actor == earlier.actor);
        failing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Worker {
        failures: Failures,
        start: Instant,
        place: Place,
    }

    impl Worker {
        fn failing_at(seconds: &[u64], reach: Reach) -> Self {
            let mut worker = Self {
                failures: Failures::default(),
                start: Instant::now(),
                place: Location::caller(),
            };
            for &second in seconds {
                let now = worker.start + Duration::from_secs(second);
                let cause = format!("error at {second}");
                worker
                    .failures
                    .failed("claimer", worker.place, cause, reach, now);
            }
            worker
        }

        fn causes_at(&self, second: u64) -> Vec<String> {
            let now = self.start + Duration::from_secs(second);
            let failing = self.failures.failing(now);
            failing.into_iter().map(|actor| actor.cause).collect()
        }
    }

    #[test]
    fn a_few_failures_or_a_short_burst_do_not_count() {
        for seconds in [&[0, 20][..], &[0, 1, 2, 3, 9], &[0, 40, 80]] {
            let worker = Worker::failing_at(seconds, Reach::ThisWorker);
            assert_eq!(worker.causes_at(seconds[seconds.len() - 1]), [""; 0]);
        }
    }

    #[test]
    fn only_a_success_at_the_same_place_ends_a_streak() {
        let mut worker = Worker::failing_at(&[0, 5, 10], Reach::EveryWorker);
        worker.failures.succeeded("claimer", Location::caller());
        worker.failures.connected();
        assert_eq!(worker.causes_at(11), ["error at 10"]);
        worker.failures.succeeded("claimer", worker.place);
        assert_eq!(worker.causes_at(11), [""; 0]);
    }

    #[test]
    fn a_streak_that_does_not_go_on_is_forgotten() {
        let worker = Worker::failing_at(&[0, 5, 10], Reach::ThisWorker);
        assert_eq!(worker.causes_at(44), ["error at 10"]);
        assert_eq!(worker.causes_at(45), [""; 0]);
    }

    #[test]
    fn any_new_connection_ends_the_failures_to_connect() {
        let mut worker = Worker::failing_at(&[0, 5, 10], Reach::Connecting);
        worker.failures.connected();
        assert_eq!(worker.causes_at(11), [""; 0]);
    }
}
