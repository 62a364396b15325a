use super::*;

const A: HostId = HostId(u64::MAX);
const B: HostId = HostId(u64::MAX - 1);
const LATER: Duration = Pool::Lasting.longest_idle().saturating_add(SWEEP_INTERVAL);

/// Makes a whole request, and returns the permit that it had.
fn request(budget: &mut Budget, host: HostId, outcome: Outcome, now: Instant) -> Option<Permit> {
    let permit = budget.take(host, now);
    budget.settle(host, permit, outcome, now);
    permit
}

#[test]
fn a_host_keeps_its_permits_until_its_connections_have_closed() {
    let mut budget = Budget::new(Pool::Lasting, 1);
    let now = Instant::now();
    let first = budget.take(A, now);
    assert_eq!(first, Some(Permit::OnTrust));
    assert_eq!(budget.take(A, now), None);

    budget.settle(A, first, Outcome::Answered, now);
    assert_eq!(request(&mut budget, B, Outcome::Answered, now), None);
    let again = request(&mut budget, A, Outcome::Answered, now);
    assert_eq!(again, Some(Permit::Earned));
    assert_eq!(budget.take(B, now + LATER), Some(Permit::OnTrust));
}

#[test]
fn only_the_hosts_that_may_have_idle_connections_are_remembered() {
    let mut budget = Budget::new(Pool::Lasting, 100);
    let now = Instant::now();
    for number in 0..100_000 {
        request(&mut budget, HostId(number), Outcome::Answered, now);
    }
    assert_eq!(budget.hosts.len(), 100);

    request(&mut budget, A, Outcome::Closed, now + LATER);
    assert_eq!(budget.hosts.len(), 0);
    assert_eq!(budget.unassigned, 100);
}

#[test]
fn a_host_that_answers_earns_a_permit_while_thousands_hang() {
    let mut budget = Budget::new(Pool::Lasting, 100);
    let now = Instant::now();
    let hanging = (0..5000).filter_map(|number| budget.take(HostId(number), now));
    assert_eq!(hanging.count(), 50);

    assert_eq!(request(&mut budget, A, Outcome::Answered, now), None);
    assert_eq!(budget.take(A, now), Some(Permit::Earned));
}

#[test]
fn a_failed_request_gives_its_permit_back_at_once() {
    let mut budget = Budget::new(Pool::Lasting, 1);
    let now = Instant::now();
    request(&mut budget, A, Outcome::Answered, now);
    request(&mut budget, A, Outcome::Closed, now);
    assert_eq!(budget.take(B, now), Some(Permit::OnTrust));
}

#[test]
fn connections_that_may_have_outlived_a_failure_count_once_for_each_host() {
    let mut budget = Budget::new(Pool::Lasting, 100);
    let now = Instant::now();
    for _ in 0..10 {
        request(&mut budget, A, Outcome::MaybeOpen, now);
    }
    assert_eq!(budget.unassigned, 99);

    for number in 0..5000 {
        request(&mut budget, HostId(number), Outcome::MaybeOpen, now);
    }
    assert_eq!(budget.unassigned, 50);

    budget.sweep(now + LATER);
    assert_eq!(budget.unassigned, 100);
    assert_eq!(budget.on_trust, 0);
}

#[test]
fn a_host_in_steady_use_gives_back_the_permits_of_a_past_burst() {
    let mut budget = Budget::new(Pool::Lasting, 100);
    let now = Instant::now();
    let burst: Vec<_> = (0..40).map(|_| budget.take(A, now)).collect();
    for permit in burst {
        budget.settle(A, permit, Outcome::Answered, now);
    }
    assert_eq!(budget.unassigned, 60);

    request(&mut budget, A, Outcome::Answered, now + LATER / 2);
    request(&mut budget, A, Outcome::Answered, now + LATER);
    assert_eq!(budget.unassigned, 99);
}

#[test]
fn urls_share_permits_if_they_share_a_client_and_an_origin() {
    let id = |client_id, url: &str| HostId::new(client_id, &url.parse().unwrap()).0;
    let first = id(0, "http://a.test/one");
    assert_eq!(id(0, "http://a.test:80/two"), first);
    assert_ne!(id(1, "http://a.test/one"), first);
    for url in ["https://a.test/", "http://b.test/", "http://a.test:81/"] {
        assert_ne!(id(0, url), first, "{url}");
    }
}

#[test]
fn a_busy_host_reuses_its_connections_while_others_hold_every_lasting_permit() {
    let mut budgets = Budgets::new(400);
    let start = Instant::now();
    let mut request = |host, now| {
        let permit = budgets.take(host, now);
        budgets.settle(host, permit, Outcome::Answered, now);
        permit
    };
    // Every 5 ms another host has its only request.
    for number in 0..2000 {
        let now = start + Duration::from_millis(5 * number);
        request(HostId(number), now);
        if number == 1000 {
            request(A, now);
        } else if number > 1000 {
            assert_eq!(request(A, now), Some((Pool::Brief, Permit::Earned)));
        }
    }
}
