//! Handler actors. Each makes one attempt at a time, so a panic takes exactly one dispatch with it.
//! They are spawned as the pool's load calls for them, and then reused.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use outboxd_contract::{Dispatch, Handler, Verdict};
use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef};

use super::job::{Job, Ticket};
use super::rules::Map;
use super::{Message, Step};

struct HandlerActor;

struct Work {
    dispatch: Result<Box<Dispatch>, String>,
    map: Option<Arc<Map>>,
    handler: Arc<dyn Handler>,
}

impl Actor for HandlerActor {
    type Msg = Work;
    type State = ActorRef<Message>;
    type Arguments = ActorRef<Message>;

    async fn pre_start(&self, _: ActorRef<Work>, pool: ActorRef<Message>) -> Result<Self::State, ActorProcessingErr> {
        Ok(pool)
    }

    async fn handle(&self, myself: ActorRef<Work>, work: Work, pool: &mut ActorRef<Message>) -> Step {
        let mapped = work.dispatch.and_then(|mut dispatch| {
            work.map.map_or(Ok(()), |map| map.apply(&mut dispatch))?;
            Ok(dispatch)
        });
        let verdict = match mapped {
            Ok(dispatch) => work.handler.attempt(&dispatch).await,
            Err(reason) => Verdict::Rejected { reason },
        };
        Ok(pool.cast(Message::Attempted { handler: myself.get_id(), verdict })?)
    }
}

/// A pool's handler actors, and which ticket each is working on.
pub(super) struct Handlers {
    pool: ActorRef<Message>,
    idle: Vec<ActorRef<Work>>,
    busy: HashMap<ActorId, (ActorRef<Work>, Ticket, Instant)>,
}

impl Handlers {
    pub(super) fn new(pool: ActorRef<Message>) -> Self {
        Self { pool, idle: Vec::new(), busy: HashMap::new() }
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
            None => Box::pin(self.pool.spawn_linked(None, HandlerActor, self.pool.clone())).await?.0,
        };
        actor.cast(Work { dispatch: job.dispatch, map: job.map, handler: Arc::clone(&job.ticket.route.handler) })?;
        self.busy.insert(actor.get_id(), (actor, job.ticket, now));
        Ok(())
    }

    /// The ticket that the actor had, and when it started on it. `None` if it was abandoned.
    pub(super) fn finished(&mut self, id: ActorId) -> Option<(Ticket, Instant)> {
        let (actor, ticket, started) = self.busy.remove(&id)?;
        self.idle.push(actor);
        Some((ticket, started))
    }

    pub(super) fn died(&mut self, id: ActorId) -> Option<(Ticket, Instant)> {
        self.idle.retain(|actor| actor.get_id() != id);
        self.busy.remove(&id).map(|(_, ticket, started)| (ticket, started))
    }

    /// Stops the chosen attempts in flight.
    pub(super) fn kill(&mut self, is_chosen: impl Fn(&Ticket) -> bool) -> Vec<Ticket> {
        let kill = |(_, (actor, ticket, _)): (ActorId, (ActorRef<Work>, Ticket, Instant))| {
            actor.kill();
            ticket
        };
        self.busy.extract_if(|_, (_, ticket, _)| is_chosen(ticket)).map(kill).collect()
    }

    pub(super) fn is_any_ordered(&self) -> bool {
        self.busy.values().any(|(_, ticket, _)| ticket.is_ordered)
    }
}
