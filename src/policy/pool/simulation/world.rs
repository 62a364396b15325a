//! Plays the part of everything around a schedule, in made-up time: the finder, the claimer, the
//! reporter and the receivers. It checks the limits at every step.
//!
//! There is no routine survey here. So a lane that the schedule loses track of is never found
//! again, and its rows are left over at the end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::database::{Database, Row};
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};
use crate::policy::pool::totals::Totals;
use crate::policy::pool::{
    Attempt, Capacity, DueLanes, Ending, Freshness, Grant, LaneAnswer, Plan, Route, Schedule,
    Slots, UsageReport,
};

pub(super) const TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_secs(5);
const BREAK: Duration = Duration::from_secs(3);

pub(super) struct SimulatedRoute {
    pub(super) index: usize,
    destination: Destination,
    pub(super) limits: Limits,
    slots: Slots,
}

impl Route for SimulatedRoute {
    fn destination(&self) -> &Destination {
        &self.destination
    }

    fn limits(&self) -> &Limits {
        &self.limits
    }

    fn slots(&self) -> &Slots {
        &self.slots
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Behaviour {
    AnswersIn(Duration),
    Fails,
    AsksForABreak,
    Hangs,
}

pub(super) struct Receiver {
    route: Arc<SimulatedRoute>,
    behaviour: Behaviour,
    in_flight: usize,
    /// The slots of `fleet_concurrency` that the database counts as this pool's.
    share: usize,
    pub(super) attempts: usize,
    /// For each delivery, when its row was published and when its attempt started.
    pub(super) deliveries: Vec<(Duration, Duration)>,
}

pub(super) enum Event {
    /// A transaction commits these rows.
    Commit(Vec<Row>),
    Change(usize, Behaviour),
    Pause(usize),
    Resume(usize),
    Drain,
    /// The rest are the world's own.
    Resumed(usize),
    Survey(Vec<usize>),
    Found(Vec<Row>, Freshness),
    Claim(Plan<SimulatedRoute>),
    Claimed(Vec<LaneAnswer<Row>>),
    Report(Vec<UsageReport>),
    Ended(Row, Attempt, Ending, Duration),
}

pub(super) struct World {
    pub(super) random: fastrand::Rng,
    pub(super) schedule: Schedule<SimulatedRoute, Row>,
    pub(super) receivers: Vec<Receiver>,
    /// One claim or report in this many fails, if any does.
    pub(super) failure_odds: Option<u32>,
    /// When each attempt that hung has timed out.
    pub(super) timeouts: Vec<Duration>,
    pub(super) most_in_flight: usize,
    pub(super) most_bytes: usize,
    /// How many lanes all claims together have asked about.
    pub(super) lanes_claimed: usize,
    /// How many rows are not yet delivered.
    pub(super) unsent: usize,
    capacity: Capacity,
    database: Database,
    began: Instant,
    elapsed: Duration,
    events: BTreeMap<(Duration, i64), Event>,
    counter: i64,
    in_flight: usize,
}

impl World {
    pub(super) fn new(seed: u64, concurrency: usize, overflow: usize) -> Self {
        let capacity = Capacity {
            concurrency,
            overflow,
            destinations: 2,
        };
        let began = Instant::now();
        Self {
            random: fastrand::Rng::with_seed(seed),
            schedule: Schedule::new(0, capacity, began),
            receivers: Vec::new(),
            failure_odds: None,
            timeouts: Vec::new(),
            most_in_flight: 0,
            most_bytes: 0,
            lanes_claimed: 0,
            unsent: 0,
            capacity,
            database: Database::default(),
            began,
            elapsed: Duration::ZERO,
            events: BTreeMap::new(),
            counter: 0,
            in_flight: 0,
        }
    }

    /// Returns the receiver's index.
    pub(super) fn add_receiver(&mut self, behaviour: Behaviour, limits: Limits) -> usize {
        let index = self.receivers.len();
        let route = SimulatedRoute {
            index,
            destination: Destination::new(Kind::Webhook, &index.to_string()),
            limits,
            slots: Slots::new(limits.concurrency),
        };
        self.receivers.push(Receiver {
            route: Arc::new(route),
            behaviour,
            in_flight: 0,
            share: 0,
            attempts: 0,
            deliveries: Vec::new(),
        });
        index
    }

    /// A small row that is due at `due`. It must be committed or be part of a backlog.
    pub(super) fn row(&mut self, receiver: usize, tenant: usize, due: Duration) -> Row {
        self.counter += 1;
        self.unsent += 1;
        Row {
            id: self.counter,
            receiver,
            tenant: tenant.to_string().into(),
            published: due,
            due,
            locked_until: Duration::ZERO,
            bytes: 300,
            attempts: 0,
            may_start: None,
        }
    }

    /// Rows that are there when the worker starts. Its first survey finds them.
    pub(super) fn start_with_backlog(&mut self, rows: Vec<Row>) {
        for row in rows {
            self.database.insert(row);
        }
        let all: Vec<usize> = (0..self.receivers.len()).collect();
        for (page, receivers) in (0..).zip(all.chunks(512)) {
            let at = self.elapsed + Duration::from_millis(10) * page;
            self.at(at, Event::Survey(receivers.to_vec()));
        }
    }

    pub(super) fn at(&mut self, time: Duration, event: Event) {
        self.counter += 1;
        self.events.insert((time, self.counter), event);
    }

    /// After the time of a statement or a message.
    fn soon(&mut self, event: Event) {
        let delay = Duration::from_micros(self.random.u64(200..2000));
        self.at(self.elapsed + delay, event);
    }

    pub(super) fn run_until(&mut self, end: Duration) {
        loop {
            let next_event = self.events.first_key_value().map(|((at, _), _)| *at);
            let alarm = self.schedule.next_alarm().map(|at| at - self.began);
            let next = [next_event, alarm].into_iter().flatten().min();
            let Some(next) = next.filter(|at| *at <= end) else {
                self.elapsed = end;
                return;
            };
            self.elapsed = self.elapsed.max(next);
            if next_event == Some(next)
                && let Some((_, event)) = self.events.pop_first()
            {
                self.handle(event);
            }
            self.advance();
        }
    }

    fn now(&self) -> Instant {
        self.began + self.elapsed
    }

    fn has_failed(&mut self) -> bool {
        self.failure_odds
            .is_some_and(|odds| self.random.u32(..odds) == 0)
    }

    fn handle(&mut self, event: Event) {
        let now = self.now();
        match event {
            Event::Commit(rows) => self.commit(rows),
            Event::Change(index, behaviour) => self.receivers[index].behaviour = behaviour,
            Event::Pause(index) => _ = self.database.paused.insert(index),
            Event::Resume(index) => {
                self.database.paused.remove(&index);
                self.database.breaks.remove(&index);
                self.soon(Event::Resumed(index));
            }
            Event::Drain => self.schedule.drain(now),
            Event::Resumed(index) => {
                let destination = self.receivers[index].route.destination.clone();
                self.schedule.resumed(destination.as_ref(), now);
                self.soon(Event::Survey(vec![index]));
            }
            Event::Survey(receivers) => {
                let firsts = |index| self.database.first_rows(index, self.elapsed);
                let rows = receivers.into_iter().flat_map(firsts).collect();
                self.soon(Event::Found(rows, Freshness::Backlog));
            }
            Event::Found(rows, freshness) => self.found(rows, freshness),
            Event::Claim(_) if self.has_failed() => self.schedule.claim_failed(now),
            Event::Claim(plan) => {
                self.lanes_claimed += plan.lanes.len();
                let answers = self.database.claim(&plan, self.elapsed, now);
                self.soon(Event::Claimed(answers));
            }
            Event::Claimed(answers) => self.schedule.claimed(answers, now),
            Event::Report(_) if self.has_failed() => self.schedule.granted(&[], now),
            Event::Report(reports) => self.grant(&reports),
            Event::Ended(row, attempt, ending, started) => self.end(row, attempt, ending, started),
        }
    }

    /// The finder tells of each row once: when it is both committed and due.
    fn commit(&mut self, rows: Vec<Row>) {
        for row in &rows {
            self.database.insert(row.clone());
        }
        let (due, later): (Vec<Row>, _) = rows.into_iter().partition(|row| row.due <= self.elapsed);
        self.soon(Event::Found(due, Freshness::JustDue));
        for row in later {
            self.at(row.due, Event::Found(vec![row], Freshness::JustDue));
        }
    }

    fn found(&mut self, rows: Vec<Row>, freshness: Freshness) {
        let mut by_receiver = BTreeMap::new();
        for row in rows {
            let due = by_receiver.entry(row.receiver).or_insert_with(|| DueLanes {
                route: Arc::clone(&self.receivers[row.receiver].route),
                lanes: Vec::new(),
            });
            due.lanes.push((row.tenant.clone(), row.position()));
        }
        let found = by_receiver.into_values().collect();
        self.schedule.found(found, freshness, self.now());
    }

    /// Other workers want slots too, so a pool gets anything from one to all that it wants.
    fn grant(&mut self, reports: &[UsageReport]) {
        let mut grants = Vec::new();
        for report in reports {
            let slots = self.random.usize(report.wanted.min(1)..=report.wanted);
            let name = Destination::name_in(report.destination.as_ref(), Kind::Webhook);
            let index: usize = name.unwrap().parse().unwrap();
            self.receivers[index].share = slots.max(report.holding);
            let until = self.now() + Duration::from_secs(15);
            grants.push(Grant { slots, until });
        }
        self.schedule.granted(&grants, self.now());
    }

    /// What the pool's actor does after every message.
    fn advance(&mut self) {
        let now = self.now();
        self.schedule.tick(now);
        let withdrawn = self.schedule.take_withdrawn();
        if !withdrawn.is_empty() {
            self.soon(Event::Commit(withdrawn));
        }
        while let Some((row, attempt)) = self.schedule.start_next(now) {
            self.start(row, attempt);
        }
        if let Some(reports) = self.schedule.report(now) {
            self.soon(Event::Report(reports));
        }
        if let Some(plan) = self.schedule.plan(now) {
            self.soon(Event::Claim(plan));
        }
        let alarm = self.schedule.next_alarm();
        assert!(alarm.is_none_or(|at| at > now), "the pool would spin");
        let bytes = self.schedule.totals.sum(|usage| usage.bytes);
        self.most_bytes = self.most_bytes.max(bytes);
    }

    fn start(&mut self, mut row: Row, attempt: Attempt) {
        let (earliest, latest) = row.may_start.take().unwrap();
        assert!(self.now() >= earliest, "a job started before its permit");
        assert!(
            self.now() < latest,
            "a job started that had waited too long"
        );
        self.in_flight += 1;
        self.most_in_flight = self.most_in_flight.max(self.in_flight);
        let most = self.capacity.concurrency + self.capacity.overflow;
        assert!(self.in_flight <= most, "the pool has passed its limit");

        let receiver = &mut self.receivers[row.receiver];
        receiver.in_flight += 1;
        receiver.attempts += 1;
        let limits = receiver.route.limits;
        assert!(
            receiver.in_flight <= limits.concurrency,
            "concurrency is passed"
        );
        if limits.fleet_concurrency.is_some() {
            assert!(receiver.in_flight <= receiver.share, "the share is passed");
        }

        row.attempts += u32::from(!attempt.is_probe);
        let is_first_attempt = row.attempts <= 1;
        let failed = Ending::Failed { is_first_attempt };
        let throttled = Ending::Throttled {
            is_first_attempt,
            length: Some(BREAK),
        };
        let (ending, takes) = match receiver.behaviour {
            Behaviour::AnswersIn(time) => (Ending::Delivered, time),
            Behaviour::Fails => (failed, Duration::from_millis(2)),
            Behaviour::AsksForABreak => (throttled, Duration::from_millis(2)),
            Behaviour::Hangs => (failed, TIMEOUT),
        };
        let started = self.elapsed;
        self.at(started + takes, Event::Ended(row, attempt, ending, started));
    }

    fn end(&mut self, mut row: Row, attempt: Attempt, ending: Ending, started: Duration) {
        let now = self.now();
        self.schedule.ended(attempt, ending, now);
        self.in_flight -= 1;
        let receiver = &mut self.receivers[row.receiver];
        receiver.in_flight -= 1;
        if ending == Ending::Delivered {
            receiver.deliveries.push((row.published, started));
            self.unsent -= 1;
            return;
        }
        if matches!(ending, Ending::Throttled { .. }) {
            self.database.breaks.insert(row.receiver, now + BREAK);
        }
        if self.elapsed - started >= TIMEOUT {
            self.timeouts.push(self.elapsed);
        }
        row.due = self.elapsed + RETRY_DELAY;
        self.soon(Event::Commit(vec![row]));
    }

    /// Checks that the schedule's totals and slots agree with its queues, and with the receivers.
    pub(super) fn assert_counts_agree(&self) {
        let mut totals = Totals::default();
        for queue in self.schedule.queues.values() {
            totals.add(queue.standing(), queue.usage());
        }
        assert_eq!(totals, self.schedule.totals);
        assert_eq!(totals.sum(|usage| usage.running), self.in_flight);
        for receiver in &self.receivers {
            let route = &receiver.route;
            let taken = route.limits.concurrency - route.slots.free();
            assert_eq!(taken, receiver.in_flight);
        }
    }

    /// Checks that the schedule has kept nothing, and that the database holds no share for it.
    pub(super) fn assert_nothing_is_left(&self) {
        assert_eq!(self.schedule.queues.len(), 0, "queues are left");
        assert_eq!(self.schedule.ids.len(), 0);
        assert_eq!(self.schedule.totals, Totals::default());
        assert_eq!(self.schedule.next_alarm(), None);
        for receiver in &self.receivers {
            assert_eq!(receiver.share, 0);
            assert_eq!(Arc::strong_count(&receiver.route), 1, "a route is held");
        }
    }
}
