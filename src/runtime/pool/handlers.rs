//! Handler actors, which a pool spawns as its load calls for them, and then reuses.
//!
//! Each owns one dispatch at a time, and makes one attempt at it. If the attempt panics, the actor
//! dies, and the pool counts that as a failed attempt of that one dispatch.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::{Dispatch, Handler, Verdict};
use outboxd_cpu::Owner;
use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef};
use tracing::Instrument;

use super::context::PoolContext;
use super::job::{Delivery, LeasedRow};
use super::messages::{AttemptResult, Message, Step};
use super::rules::Map;
use super::stepper;
use crate::policy::names::Destination;
use crate::policy::pool::Attempt;
use crate::runtime::panics;
use crate::telemetry::attempt::{AttemptSpan, Circumstances};

struct HandlerActor;

/// Make one attempt.
struct Work {
    /// The dispatch, or why its row cannot be understood.
    dispatch: Result<Box<Dispatch>, String>,
    map: Option<Arc<Map>>,
    destination: Destination,
    handler: Option<Arc<dyn Handler>>,
    /// How long the dispatch has been due.
    queued: Duration,
}

#[derive(Clone)]
struct State {
    pool: PoolContext,
    stepper: ActorRef<stepper::Message>,
}

/// Why a handler actor died. The text holds no value of the payload.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Panic(String);

impl Actor for HandlerActor {
    type Msg = Work;
    type State = State;
    type Arguments = State;

    async fn pre_start(
        &self,
        _: ActorRef<Work>,
        state: State,
    ) -> Result<State, ActorProcessingErr> {
        Ok(state)
    }

    async fn handle(&self, myself: ActorRef<Work>, work: Work, state: &mut State) -> Step {
        let result = state.attempt(work).await?;
        let attempted = Message::Attempted(myself.get_id(), result);
        state.pool.actor.cast(attempted)?;
        Ok(())
    }
}

impl State {
    /// Makes the attempt inside its span, and counts it in the metrics.
    async fn attempt(&self, work: Work) -> Result<AttemptResult, Panic> {
        let pool = &self.pool;
        let _in_flight = pool.meter.started(work.queued);
        let started = Instant::now();
        let mut dispatch = match work.dispatch {
            Ok(dispatch) => dispatch,
            Err(reason) => {
                return Ok(AttemptResult {
                    verdict: Verdict::Rejected { reason },
                    trace_id: None,
                    report: None,
                });
            }
        };
        let circumstances = Circumstances {
            worker: &pool.worker.name,
            pool: pool.name.as_ref(),
            destination: work.destination.as_ref(),
            queued: work.queued,
            relation: pool.worker.attempt_span,
        };
        let traced = AttemptSpan::start(&mut dispatch, &circumstances);
        let tenant = dispatch.event.tenant_id.as_deref();
        dispatch.owner = Owner::new(work.destination.as_ref(), tenant);
        let deliver = self.deliver(&mut dispatch, work.map, work.handler.as_deref());
        let verdict = match panics::catch(deliver.instrument(traced.span.clone())).await {
            Ok(verdict) => verdict,
            Err(panic) => {
                let message = dispatch.concealed(panic.message).await + &panic.place;
                traced.end(&panicked(&message));
                return Err(Panic(message));
            }
        };
        let trace_id = traced.trace_id;
        traced.end(&verdict);
        pool.tally.count(&verdict, work.queued + started.elapsed());
        Ok(AttemptResult {
            verdict,
            trace_id,
            report: dispatch.take_report(),
        })
    }

    /// Applies the subscription's `map`, and calls the destination's handler.
    async fn deliver(
        &self,
        dispatch: &mut Dispatch,
        map: Option<Arc<Map>>,
        handler: Option<&dyn Handler>,
    ) -> Verdict {
        if let Some(map) = map
            && let Err(reason) = map.apply(dispatch).await
        {
            return Verdict::Rejected { reason };
        }
        match handler {
            Some(handler) => handler.attempt(dispatch).await,
            None => Box::pin(stepper::attempt(&self.stepper, dispatch)).await,
        }
    }
}

/// The verdict on an attempt that panicked.
pub(super) fn panicked(message: &str) -> Verdict {
    Verdict::Retry {
        reason: format!("the handler panicked: {message}"),
        after: None,
    }
}

/// A pool's view of its handler actors: which are idle, and which row each of the others has.
pub(super) struct Handlers {
    /// What each new actor starts with.
    initial_state: State,
    idle: Vec<ActorRef<Work>>,
    /// An actor that would be idle beyond this many is stopped.
    most_idle: usize,
    busy: HashMap<ActorId, Busy>,
}

struct Busy {
    actor: ActorRef<Work>,
    in_flight: InFlight,
}

/// What the pool keeps of an attempt while a handler makes it.
pub(super) struct InFlight {
    pub(super) row: LeasedRow,
    pub(super) attempt: Attempt,
}

impl Handlers {
    pub(super) fn new(
        pool: PoolContext,
        stepper: ActorRef<stepper::Message>,
        most_idle: usize,
    ) -> Self {
        Self {
            initial_state: State { pool, stepper },
            idle: Vec::new(),
            most_idle,
            busy: HashMap::new(),
        }
    }

    pub(super) fn is_handler(actor: &ActorCell) -> bool {
        actor.is_message_type_of::<Work>() == Some(true)
    }

    /// Whether no attempt is in flight.
    pub(super) fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    pub(super) fn is_any_ordered(&self) -> bool {
        self.busy.values().any(|busy| busy.in_flight.row.is_ordered)
    }

    /// Gives the delivery to an idle actor, or to a new one.
    pub(super) async fn start(
        &mut self,
        delivery: Delivery,
        attempt: Attempt,
        now: Instant,
    ) -> Step {
        let actor = match self.idle.pop() {
            Some(actor) => actor,
            // Boxed, or this rare future would be copied with every message of the pool.
            None => Box::pin(self.spawn()).await?,
        };
        let mut row = delivery.row;
        row.is_probe = attempt.is_probe;
        actor.cast(Work {
            dispatch: delivery.dispatch,
            map: delivery.map,
            destination: row.route.destination.clone(),
            handler: delivery.handler,
            queued: delivery.due_before_claim + (now - delivery.claimed_at),
        })?;
        let busy = Busy {
            actor,
            in_flight: InFlight { row, attempt },
        };
        self.busy.insert(busy.actor.get_id(), busy);
        Ok(())
    }

    async fn spawn(&self) -> Result<ActorRef<Work>, ActorProcessingErr> {
        let state = self.initial_state.clone();
        let parent = &self.initial_state.pool.actor;
        let (actor, _) = parent.spawn_linked(None, HandlerActor, state).await?;
        Ok(actor)
    }

    /// Marks an actor as idle. Returns its attempt, or `None` if that was abandoned.
    pub(super) fn finished(&mut self, id: ActorId) -> Option<InFlight> {
        let busy = self.busy.remove(&id)?;
        if self.idle.len() < self.most_idle {
            self.idle.push(busy.actor);
        } else {
            busy.actor.stop(None);
        }
        Some(busy.in_flight)
    }

    /// Forgets an actor that has ended. Returns its attempt, if it had one.
    pub(super) fn died(&mut self, id: ActorId) -> Option<InFlight> {
        self.idle.retain(|actor| actor.get_id() != id);
        Some(self.busy.remove(&id)?.in_flight)
    }

    /// Stops the chosen attempts in flight, and returns them.
    pub(super) fn kill(&mut self, is_chosen: impl Fn(&LeasedRow) -> bool) -> Vec<InFlight> {
        let mut killed = Vec::new();
        for (_, busy) in self
            .busy
            .extract_if(|_, busy| is_chosen(&busy.in_flight.row))
        {
            busy.actor.kill();
            killed.push(busy.in_flight);
        }
        killed
    }
}
