//! A pool decides what to claim and what to start. Its children do all the I/O, so nothing can
//! stall the pool itself.
//!
//! It owns the rows that it has claimed. The death of a handler costs one attempt of one of them.
//! If the pool or any other child dies, they all die together, and the rows come back when their
//! leases expire.
//!
//! This file has the state and the dispatch, and `attempts` has the steps for starting attempts and
//! ending them. The decisions are made by a [`Schedule`].

mod attempts;
mod claimer;
mod context;
mod failure_log;
mod handlers;
mod job;
mod leases;
mod messages;
mod permits;
mod recorder;
mod renewer;
mod reporter;
mod rules;
mod stepper;

use std::sync::Arc;
use std::time::Instant;

use claimer::{Claimer, Request};
use context::PoolContext;
use handlers::Handlers;
use job::Delivery;
use leases::HeldLeases;
pub(super) use messages::Message;
use messages::Step;
use ractor::{Actor, ActorProcessingErr, ActorRef, SupervisionEvent};
use recorder::Recorder;
use renewer::Renewer;
use reporter::{Report, Reporter};
use stepper::Stepper;

use super::alarm::Alarm;
use super::messages::SupervisorRef;
use super::routes::Route;
use super::{Context, exit_of};
use crate::policy::pool::Schedule;
use crate::telemetry::metrics::{self, PoolMeter};

/// Claiming pauses while this many outcomes wait to be written.
const MAX_UNRECORDED: usize = 4096;

pub(super) struct Pool;

pub(super) struct Arguments {
    pub(super) context: Arc<Context>,
    pub(super) supervisor: SupervisorRef,
    /// An index into the context's pools.
    pub(super) index: usize,
}

pub(super) struct State {
    pool: PoolContext,
    supervisor: SupervisorRef,
    claimer: ActorRef<Request>,
    recorder: ActorRef<recorder::Message>,
    reporter: ActorRef<Report>,
    handlers: Handlers,
    schedule: Schedule<Route, Delivery>,
    alarm: Alarm,
    /// When the leases of the ordered attempts in flight are next checked.
    lease_check: Option<Instant>,
    is_draining: bool,
    /// How many outcomes the recorder has been given and has not yet written.
    unrecorded: usize,
}

impl Actor for Pool {
    type Msg = Message;
    type State = State;
    type Arguments = Arguments;

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        arguments: Arguments,
    ) -> Result<State, ActorProcessingErr> {
        let context = arguments.context;
        let supervisor = arguments.supervisor;
        let settings = &context.pools[arguments.index];
        let now = Instant::now();
        let pool = PoolContext {
            name: settings.name.clone(),
            worker: Arc::clone(&context),
            actor: myself.clone(),
            leases: HeldLeases::default(),
            meter: PoolMeter::new(settings.name.as_ref()),
            tally: Arc::clone(&settings.tally),
        };
        pool.meter.announce();
        metrics::restarted("handler", pool.name.as_ref(), 0);

        myself.spawn_linked(None, Renewer, pool.clone()).await?;
        let (recorder, _) = myself.spawn_linked(None, Recorder, pool.clone()).await?;
        let (claimer, _) = myself.spawn_linked(None, Claimer, pool.clone()).await?;
        let (reporter, _) = myself.spawn_linked(None, Reporter, pool.clone()).await?;
        let for_stepper = (pool.clone(), supervisor.clone());
        let (stepper, _) = myself.spawn_linked(None, Stepper, for_stepper).await?;
        Ok(State {
            handlers: Handlers::new(pool.clone(), stepper, settings.capacity.concurrency),
            pool,
            supervisor,
            claimer,
            recorder,
            reporter,
            schedule: Schedule::new(arguments.index, settings.capacity, now),
            alarm: Alarm::default(),
            lease_check: None,
            is_draining: false,
            unrecorded: 0,
        })
    }

    async fn handle(&self, _: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        let now = Instant::now();
        match message {
            Message::Found(lanes, freshness) => state.schedule.found(lanes, freshness, now),
            Message::Resumed(names) => {
                for name in names.iter() {
                    state.schedule.resumed(name, now);
                }
            }
            Message::Tick => state.tick(now)?,
            Message::Claimed(answers) => state.schedule.claimed(answers, now),
            Message::ClaimFailed => state.schedule.claim_failed(now),
            Message::Granted(grants) => state.schedule.granted(&grants, now),
            Message::Attempted(handler, result) => state.attempted(handler, result, now)?,
            Message::Recorded(recorded) => state.recorded(&recorded, now),
            Message::Explain(destinations, reply) => {
                let _ = reply.send(state.schedule.explain(&destinations, now));
            }
            Message::Drain => state.drain(now),
            Message::Abandon => {
                state.drain(now);
                state.abandon(now, |_| true)?;
            }
        }
        state.advance(now).await
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<Message>,
        event: SupervisionEvent,
        state: &mut State,
    ) -> Step {
        let Some((actor, cause)) = exit_of(event) else {
            return Ok(());
        };
        if !Handlers::is_handler(&actor) {
            return Err(cause.into());
        }
        let now = Instant::now();
        state.handler_died(actor.get_id(), &cause, now)?;
        state.advance(now).await
    }
}

impl State {
    /// Runs after every message, and does all that the schedule then calls for.
    async fn advance(&mut self, now: Instant) -> Step {
        // This withdraws the jobs that have waited too long. So a process that was frozen, and may
        // have lost their leases meanwhile, does not start them when it wakes.
        self.schedule.tick(now);
        self.release_withdrawn()?;
        if self.is_drained() {
            self.pool.actor.stop(None);
            return Ok(());
        }
        self.start_jobs(now).await?;
        if let Some(report) = self.schedule.report(now) {
            self.reporter.cast(Report(report))?;
        }
        if self.unrecorded < MAX_UNRECORDED
            && let Some(plan) = self.schedule.plan(now)
        {
            self.claimer.cast(Request::Claim(plan))?;
        }
        let times = [self.schedule.next_alarm(), self.lease_check];
        if let Some(at) = times.into_iter().flatten().min() {
            self.alarm.set(at, &self.pool.actor, Message::Tick);
        }
        Ok(())
    }

    fn drain(&mut self, now: Instant) {
        self.is_draining = true;
        self.schedule.drain(now);
    }

    /// If the pool stopped before the answer to a claim or a report came, the rows or slots that it
    /// brings would stay taken for a whole lease.
    fn is_drained(&self) -> bool {
        let holds_nothing = self.handlers.is_idle() && self.unrecorded == 0;
        self.is_draining && holds_nothing && !self.schedule.is_awaiting_answer()
    }

    fn tick(&mut self, now: Instant) -> Step {
        self.alarm.clear();
        if self.lease_check.is_some_and(|due| due <= now) {
            self.check_ordered_leases(now)?;
        }
        Ok(())
    }
}
