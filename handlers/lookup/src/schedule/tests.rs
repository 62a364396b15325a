use std::collections::VecDeque;

use super::*;

type Request = watch::Receiver<Option<Answer>>;

const SMALL: Limits = Limits {
    running: 8,
    abandoned: 4,
    hanging: 2,
    reserve: 1,
};
const LONG: Duration = Duration::from_secs(10);

fn ask(schedule: &mut Schedule, host: &str) -> Request {
    schedule.join(&host.into(), Source::Outside)
}

/// Asks for the names `PREFIX-0`, `PREFIX-1` and so on.
fn ask_many(schedule: &mut Schedule, prefix: &str, count: usize) -> Vec<Request> {
    let hosts = (0..count).map(|number| format!("{prefix}-{number}"));
    hosts.map(|host| ask(schedule, &host)).collect()
}

/// Starts every lookup that may start, and returns their names.
fn start(schedule: &mut Schedule) -> Vec<String> {
    let hosts = std::iter::from_fn(|| schedule.start_next());
    hosts.map(|host| host.to_string()).collect()
}

fn time_out(schedule: &mut Schedule, host: &str) {
    schedule.finish(host, Err("timed out".to_owned()), LONG);
}

#[test]
fn a_name_that_has_answered_starts_when_hanging_names_have_every_thread() {
    let mut schedule = Schedule::new(SMALL);
    let _first = ask(&mut schedule, "good");
    assert_eq!(start(&mut schedule), ["good"]);
    schedule.finish("good", Ok(Vec::new()), Duration::ZERO);

    let _crowd = ask_many(&mut schedule, "hang", 100);
    assert_eq!(start(&mut schedule).len(), SMALL.running);
    let _second = ask(&mut schedule, "good");
    assert_eq!(start(&mut schedule), ["good"]);
}

#[test]
fn a_configured_name_may_use_the_reserve_at_once_and_the_reserve_is_bounded() {
    let mut schedule = Schedule::new(SMALL);
    let _crowd = ask_many(&mut schedule, "hang", 100);
    start(&mut schedule);

    let _relay = schedule.join(&"relay".into(), Source::Configuration);
    assert_eq!(start(&mut schedule), ["relay"]);
    let _other = schedule.join(&"other".into(), Source::Configuration);
    assert_eq!(schedule.start_next(), None);
}

#[test]
fn names_that_hung_get_a_small_share_and_leave_the_rest_to_new_names() {
    let mut schedule = Schedule::new(SMALL);
    let _first = ask_many(&mut schedule, "hang", 100);
    while let Some(host) = schedule.start_next() {
        time_out(&mut schedule, &host);
    }

    let _second = ask_many(&mut schedule, "hang", 100);
    assert_eq!(start(&mut schedule).len(), SMALL.hanging);
    let _new = ask(&mut schedule, "new");
    assert_eq!(start(&mut schedule), ["new"]);
}

#[test]
fn the_name_that_was_asked_for_last_gets_the_next_free_thread() {
    let mut schedule = Schedule::new(SMALL);
    let _early = ask(&mut schedule, "popular");
    let _crowd = ask_many(&mut schedule, "hang", 100);
    let running = start(&mut schedule);

    let _late = ask(&mut schedule, "popular");
    time_out(&mut schedule, &running[0]);
    assert_eq!(start(&mut schedule), ["popular"]);
}

#[test]
fn a_queued_lookup_is_dropped_with_its_last_request() {
    let mut schedule = Schedule::new(SMALL);
    let first = ask(&mut schedule, "host");
    let second = ask(&mut schedule, "host");
    drop(first);
    schedule.leave("host");
    assert_eq!(schedule.lookups.len(), 1);

    drop(second);
    schedule.leave("host");
    assert_eq!(schedule.lookups.len(), 0);
    assert_eq!(schedule.start_next(), None);
}

#[test]
fn lookups_that_outlast_their_requests_are_limited_to_the_spare_files() {
    let mut schedule = Schedule::new(SMALL);
    let crowd = ask_many(&mut schedule, "hang", SMALL.abandoned);
    let running = start(&mut schedule);
    drop(crowd);
    for host in &running {
        schedule.leave(host);
    }
    let _new = ask(&mut schedule, "new");
    assert_eq!(schedule.start_next(), None);

    // A retry waits for the lookup that is still running, which then uses the retry's file.
    let _retry = ask(&mut schedule, &running[0]);
    assert_eq!(start(&mut schedule), ["new"]);
}

#[test]
fn a_refused_thread_lowers_the_limit_until_every_lookup_has_ended() {
    let mut schedule = Schedule::new(SMALL);
    let refused = ask(&mut schedule, "refused");
    let _crowd = ask_many(&mut schedule, "hang", 3);
    start(&mut schedule);
    schedule.fail_to_start("refused", "no thread".to_owned());
    assert_eq!(*refused.borrow(), Some(Err("no thread".to_owned())));

    let _more = ask_many(&mut schedule, "more", 100);
    assert_eq!(schedule.start_next(), None);
    for host in ["hang-0", "hang-1", "hang-2"] {
        time_out(&mut schedule, host);
    }
    assert_eq!(start(&mut schedule).len(), SMALL.running);
}

/// Each step stands for 2 ms, so 500 names arrive in a second. A request gives up after 8 s, and
/// its lookup hangs for 10 s.
#[test]
fn a_hundred_thousand_hanging_names_delay_no_new_name() {
    const REQUEST_STEPS: usize = 4000;
    const LOOKUP_STEPS: usize = 5000;
    let mut schedule = Schedule::new(Limits::for_files(16_384));
    let mut requests = VecDeque::new();
    let host_of = |step: usize| format!("hang-{step}");

    for step in 0..100_000 {
        if let Some(earlier) = usize::checked_sub(step, REQUEST_STEPS) {
            requests.pop_front();
            schedule.leave(&host_of(earlier));
        }
        if let Some(earlier) = usize::checked_sub(step, LOOKUP_STEPS) {
            time_out(&mut schedule, &host_of(earlier));
        }
        requests.push_back(ask(&mut schedule, &host_of(step)));
        assert_eq!(start(&mut schedule), [host_of(step)]);
    }
    assert_eq!(schedule.lookups.len(), LOOKUP_STEPS);
    assert_eq!(schedule.abandoned, LOOKUP_STEPS - REQUEST_STEPS);
}
