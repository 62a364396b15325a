//! A pool: decides what to claim and what to start. It does no I/O itself, so nothing can stall it.
//!
//! It owns the rows that it has claimed. A handler's death costs one attempt of one of them. If the pool or
//! any other child dies, all die together, and the rows come back when their leases expire.

mod claimer;
mod context;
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
mod steps;
mod survey;

use std::sync::Arc;
use std::time::Instant;

use claimer::{Claimer, Request};
use context::PoolContext;
use handlers::Handlers;
use job::LeasedRow;
use leases::HeldLeases;
pub(super) use messages::Message;
use messages::Step;
use ractor::{Actor, ActorProcessingErr, ActorRef, SupervisionEvent};
use recorder::Recorder;
use renewer::Renewer;
use schedule::Schedule;

use super::Context;
use super::alarm::Alarm;

use crate::policy::polling::Polling;
use crate::telemetry::metrics::{self, PoolMeter};

pub(super) struct Pool;

/// What the claimer is doing; it takes one request at a time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestKind {
    Survey,
    Claim,
    Report,
}

pub(super) struct State {
    pool: PoolContext,
    supervisor: ActorRef<super::messages::Message>,
    schedule: Schedule,
    polling: Polling,
    handlers: Handlers,
    claimer: ActorRef<Request>,
    recorder: ActorRef<recorder::Message>,
    pending_request: Option<RequestKind>,
    last_request: RequestKind,
    last_report: Instant,
    /// When the leases of ordered attempts are next checked.
    lease_check: Option<Instant>,
    /// A hint is acted on between requests, as one in progress may have just missed the commit.
    is_hinted: bool,
    is_draining: bool,
    unrecorded: usize,
    alarm: Alarm,
}

impl Actor for Pool {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, ActorRef<super::messages::Message>, usize);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor, number): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        let (settings, now) = (&context.pools[number], Instant::now());
        let pool = PoolContext {
            name: settings.name.clone(),
            context: Arc::clone(&context),
            actor: myself.clone(),
            held: HeldLeases::default(),
            tally: Arc::clone(&settings.tally),
            meter: PoolMeter::new(settings.name.as_ref()),
        };
        pool.meter.announce();
        metrics::restarted("handler", pool.name.as_ref(), 0);
        myself.spawn_linked(None, Renewer, pool.clone()).await?;
        let (recorder, _) = myself.spawn_linked(None, Recorder, pool.clone()).await?;
        let (claimer, _) = myself.spawn_linked(None, Claimer, pool.clone()).await?;
        let (stepper, _) = myself
            .spawn_linked(None, stepper::Stepper, (pool.clone(), supervisor.clone()))
            .await?;
        myself.cast(Message::Tick)?;
        Ok(State {
            handlers: Handlers::new(pool.clone(), stepper),
            pool,
            supervisor,
            schedule: Schedule::new(number, settings),
            polling: Polling::new(context.settings.poll_interval, now),
            claimer,
            recorder,
            pending_request: None,
            last_request: RequestKind::Claim,
            last_report: now,
            lease_check: None,
            is_hinted: false,
            is_draining: false,
            unrecorded: 0,
            alarm: Alarm::default(),
        })
    }

    async fn handle(&self, _: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        let now = Instant::now();
        match message {
            Message::Hint => state.is_hinted = true,
            Message::Tick => state.tick(now)?,
            Message::Surveyed(survey) => state.surveyed(survey, now),
            Message::Claimed { plan, jobs } => state.claimed(&plan, jobs, now),
            Message::Granted { slots, until } => state.granted(&slots, until, now),
            Message::Unanswered => state.pending_request = None,
            Message::Attempted {
                handler,
                verdict,
                trace_id,
                report,
            } => {
                if let Some((row, started)) = state.handlers.finished(handler) {
                    state.settle(
                        LeasedRow {
                            trace_id,
                            report,
                            ..row
                        },
                        verdict,
                        now,
                        now - started,
                    )?;
                }
            }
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
        let Some((actor, cause)) = super::exit_of(event) else {
            return Ok(());
        };
        if !Handlers::is_handler(&actor) {
            return Err(cause.into());
        }
        let now = Instant::now();
        if let Some((row, started)) = state.handlers.died(actor.get_id()) {
            tracing::error!(
                "{}: the handler of {} panicked on dispatch {}",
                state.pool.name,
                row.route.destination,
                row.lease.id
            );
            metrics::restarted("handler", state.pool.name.as_ref(), 1);
            state.settle(row, handlers::panicked(&cause), now, now - started)?;
        }
        state.advance(now).await
    }
}
