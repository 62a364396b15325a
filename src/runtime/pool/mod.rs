//! A pool decides what to claim and what to start. Its children do all the I/O, so nothing can
//! stall the pool itself.
//!
//! It owns the rows that it has claimed. The death of a handler costs one attempt of one of them.
//! If the pool or any other child dies, they all die together, and the rows come back when their
//! leases expire.
//!
//! This file has the state and the dispatch. The steps are in `claiming`, for talking to the
//! claimer, and in `attempts`, for starting attempts and ending them. The decisions are made in
//! `schedule`.

mod attempts;
mod claimer;
mod claiming;
mod context;
mod failure_log;
mod handlers;
mod job;
mod lanes;
mod leases;
mod messages;
mod permits;
mod plan;
mod queue;
mod recorder;
mod renewer;
mod rules;
mod schedule;
mod stepper;
mod survey;

use std::sync::Arc;
use std::time::Instant;

use claimer::{Claimer, Request};
use context::PoolContext;
use handlers::Handlers;
use leases::HeldLeases;
pub(super) use messages::Message;
use messages::Step;
use ractor::{Actor, ActorProcessingErr, ActorRef, SupervisionEvent};
use recorder::Recorder;
use renewer::Renewer;
use schedule::Schedule;
use stepper::Stepper;

use super::alarm::Alarm;
use super::messages::SupervisorRef;
use super::{Context, exit_of};
use crate::policy::polling::Polling;
use crate::telemetry::metrics::{self, PoolMeter};

pub(super) struct Pool;

pub(super) struct Arguments {
    pub(super) context: Arc<Context>,
    pub(super) supervisor: SupervisorRef,
    /// An index into the context's pools.
    pub(super) index: usize,
}

/// The requests that the claimer answers. A pool has at most one of them pending.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestKind {
    Survey,
    Claim,
    Report,
}

pub(super) struct State {
    pool: PoolContext,
    supervisor: SupervisorRef,
    claimer: ActorRef<Request>,
    recorder: ActorRef<recorder::Message>,
    handlers: Handlers,
    schedule: Schedule,
    polling: Polling,
    alarm: Alarm,
    /// The request that the claimer has yet to answer.
    pending_request: Option<RequestKind>,
    last_request: RequestKind,
    last_report: Instant,
    /// When the leases of the ordered attempts in flight are next checked.
    lease_check: Option<Instant>,
    /// A hint has come, and is acted on once no request is pending. A pending request may have read
    /// the database just before the commit that the hint is about. If the hint were acted on now,
    /// that request's empty answer would undo it.
    is_hinted: bool,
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
        let for_stepper = (pool.clone(), supervisor.clone());
        let (stepper, _) = myself.spawn_linked(None, Stepper, for_stepper).await?;
        myself.cast(Message::Tick)?;
        Ok(State {
            handlers: Handlers::new(pool.clone(), stepper),
            pool,
            supervisor,
            claimer,
            recorder,
            schedule: Schedule::new(arguments.index, settings),
            polling: Polling::new(context.settings.poll_interval, now),
            alarm: Alarm::default(),
            pending_request: None,
            last_request: RequestKind::Claim,
            last_report: now,
            lease_check: None,
            is_hinted: false,
            is_draining: false,
            unrecorded: 0,
        })
    }

    async fn handle(&self, _: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        let now = Instant::now();
        match message {
            Message::Hint => state.is_hinted = true,
            Message::Tick => state.tick(now)?,
            Message::Surveyed(survey) => state.surveyed(survey, now),
            Message::Claimed(answer) => state.claimed(answer, now),
            Message::Granted(grants) => state.granted(&grants, now),
            Message::RequestFailed => state.pending_request = None,
            Message::Attempted(handler, result) => state.attempted(handler, result, now)?,
            Message::Recorded(recorded) => state.recorded(&recorded, now),
            Message::Drain => state.is_draining = true,
            Message::Abandon => {
                state.is_draining = true;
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
    /// Runs after every message. It starts what can start, and asks the claimer for what is
    /// missing.
    async fn advance(&mut self, now: Instant) -> Step {
        if self.is_draining {
            let waiting = self.schedule.withdraw(now, |_| true);
            self.release(waiting)?;
            if self.is_drained() {
                self.pool.actor.stop(None);
                return Ok(());
            }
        }
        self.start_jobs(now).await?;
        self.send_next_request(now)?;
        if let Some(at) = self.next_alarm() {
            self.alarm.set(at, &self.pool.actor, Message::Tick);
        }
        Ok(())
    }

    fn is_drained(&self) -> bool {
        // A pending claim or report may yet take rows or slots. If the pool stopped before the
        // answer came, they would stay taken for a whole lease. A survey takes nothing.
        let may_take_more = matches!(
            self.pending_request,
            Some(RequestKind::Claim | RequestKind::Report)
        );
        self.handlers.is_idle() && self.unrecorded == 0 && !may_take_more
    }

    /// The earliest time at which the pool has something to do, if no message comes before then.
    fn next_alarm(&self) -> Option<Instant> {
        let times = [
            self.next_request_due(),
            self.schedule.next_alarm(),
            self.lease_check,
        ];
        times.into_iter().flatten().min()
    }

    fn tick(&mut self, now: Instant) -> Step {
        self.alarm.clear();
        let stale = self.schedule.tick(now);
        self.release(stale)?;
        if self.lease_check.is_some_and(|due| due <= now) {
            self.check_ordered_leases(now)?;
        }
        Ok(())
    }
}
