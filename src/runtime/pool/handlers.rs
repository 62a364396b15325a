//! Handler actors. Each makes one attempt at a time, so a panic takes exactly one dispatch with it.
//! They are spawned as the pool's load calls for them, and then reused.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::trace::TraceId;
use outboxd_contract::{Dispatch, Report, Verdict};
use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef};
use tracing::Instrument;

use super::context::PoolContext;
use super::job::{Job, LeasedRow};
use super::messages::{Message, Step};
use super::rules::Map;
use super::stepper;
use crate::runtime::panics;
use crate::runtime::routes::Route;
use crate::telemetry::attempt::{AttemptSpan, Circumstances};

struct HandlerActor;

type Tools = (PoolContext, ActorRef<stepper::Message>);

struct Work {
    dispatch: Result<Box<Dispatch>, String>,
    map: Option<Arc<Map>>,
    route: Arc<Route>,
    queued: Duration,
}

/// Why a handler actor died, with nothing of the payload.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Panic(String);

impl Actor for HandlerActor {
    type Msg = Work;
    type State = Tools;
    type Arguments = Tools;

    async fn pre_start(
        &self,
        _: ActorRef<Work>,
        tools: Tools,
    ) -> Result<Tools, ActorProcessingErr> {
        Ok(tools)
    }

    async fn handle(&self, myself: ActorRef<Work>, work: Work, tools: &mut Tools) -> Step {
        let (verdict, trace_id, report) = attempt(work, tools).await?;
        Ok(tools.0.actor.cast(Message::Attempted {
            handler: myself.get_id(),
            verdict,
            trace_id,
            report,
        })?)
    }
}

async fn attempt(
    work: Work,
    (pool, stepper): &Tools,
) -> Result<(Verdict, Option<TraceId>, Option<Box<Report>>), Panic> {
    let (_in_flight, started) = (pool.meter.started(work.queued), Instant::now());
    let mut dispatch = match work.dispatch {
        Ok(dispatch) => dispatch,
        Err(reason) => return Ok((Verdict::Rejected { reason }, None, None)),
    };
    let circumstances = Circumstances {
        worker: &pool.context.name,
        pool: pool.name.as_ref(),
        destination: work.route.destination.as_ref(),
        queued: work.queued,
        kinship: pool.context.attempt_span,
    };
    let traced = AttemptSpan::start(&mut dispatch, &circumstances);
    let deliver = async {
        match work.map.map_or(Ok(()), |map| map.apply(&mut dispatch)) {
            Ok(()) => match &work.route.handler {
                Some(handler) => handler.attempt(&dispatch).await,
                None => Box::pin(stepper::attempt(stepper, &dispatch)).await,
            },
            Err(reason) => Verdict::Rejected { reason },
        }
    };
    match panics::catch(deliver.instrument(traced.span.clone())).await {
        Ok(verdict) => {
            let trace_id = traced.trace_id;
            traced.end(&verdict);
            pool.tally.count(
                matches!(verdict, Verdict::Delivered { .. }),
                work.queued + started.elapsed(),
            );
            Ok((verdict, trace_id, dispatch.take_report()))
        }
        Err(panic) => {
            let message = dispatch.conceal(&panic.message) + &panic.place;
            traced.end(&panicked(&message));
            Err(Panic(message))
        }
    }
}

pub(super) fn panicked(message: &str) -> Verdict {
    Verdict::Retry {
        reason: format!("the handler panicked: {message}"),
        after: None,
    }
}

/// A pool's handler actors, and which row each is working on.
pub(super) struct Handlers {
    tools: Tools,
    idle: Vec<ActorRef<Work>>,
    busy: HashMap<ActorId, (ActorRef<Work>, LeasedRow, Instant)>,
}

impl Handlers {
    pub(super) fn new(pool: PoolContext, stepper: ActorRef<stepper::Message>) -> Self {
        Self {
            tools: (pool, stepper),
            idle: Vec::new(),
            busy: HashMap::new(),
        }
    }

    pub(super) fn is_handler(actor: &ActorCell) -> bool {
        actor.is_message_type_of::<Work>() == Some(true)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    pub(super) async fn start(&mut self, job: Job, now: Instant) -> Step {
        let actor = match self.idle.pop() {
            Some(actor) => actor,
            // Boxed, as this rare future would otherwise be copied with every message of the pool.
            None => {
                Box::pin(
                    self.tools
                        .0
                        .actor
                        .spawn_linked(None, HandlerActor, self.tools.clone()),
                )
                .await?
                .0
            }
        };
        let (claimed, due_for) = job.due;
        let (route, queued) = (Arc::clone(&job.row.route), due_for + (now - claimed));
        actor.cast(Work {
            dispatch: job.dispatch,
            map: job.map,
            route,
            queued,
        })?;
        self.busy.insert(actor.get_id(), (actor, job.row, now));
        Ok(())
    }

    /// The row that the actor had, and when it started on it. `None` if it was abandoned.
    pub(super) fn finished(&mut self, id: ActorId) -> Option<(LeasedRow, Instant)> {
        let (actor, row, started) = self.busy.remove(&id)?;
        self.idle.push(actor);
        Some((row, started))
    }

    pub(super) fn died(&mut self, id: ActorId) -> Option<(LeasedRow, Instant)> {
        self.idle.retain(|actor| actor.get_id() != id);
        self.busy
            .remove(&id)
            .map(|(_, row, started)| (row, started))
    }

    /// Stops the chosen attempts in flight.
    pub(super) fn kill(&mut self, is_chosen: impl Fn(&LeasedRow) -> bool) -> Vec<LeasedRow> {
        let kill = |(_, (actor, row, _)): (ActorId, (ActorRef<Work>, LeasedRow, Instant))| {
            actor.kill();
            row
        };
        self.busy
            .extract_if(|_, (_, row, _)| is_chosen(row))
            .map(kill)
            .collect()
    }

    pub(super) fn is_any_ordered(&self) -> bool {
        self.busy.values().any(|(_, row, _)| row.is_ordered)
    }
}
