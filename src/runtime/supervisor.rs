//! The root of the tree. It restarts each child alone, after a capped wait, and never gives up.
//!
//! Shutdown goes in order: the pools drain, then the janitor signs the worker off, then the rest is killed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};

use super::Context;
use super::janitor::{self, Janitor};
use super::listener::Listener;
use super::pool::{self, Pool};
use super::sequencer::{self, Sequencer};
use crate::policy::restart;

pub(super) struct Supervisor;

pub(super) enum Message {
    Start {
        role: Role,
        failures: u32,
    },
    /// There may be new work.
    Hint,
    /// A pool has settled the head of an ordering key.
    HeadFinished,
    /// Stop claiming, and stop once all that is held is settled.
    Drain,
    /// Stop the attempts in flight too, and release their rows.
    Abandon,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Listener,
    Janitor,
    Sequencer,
    /// An index into the context's pools.
    Pool(usize),
}

pub(super) struct State {
    context: Arc<Context>,
    children: HashMap<ActorId, Child>,
    is_draining: bool,
}

struct Child {
    role: Role,
    actor: ActorCell,
    started: Instant,
    failures: u32,
}

impl Actor for Supervisor {
    type Msg = Message;
    type State = State;
    type Arguments = Arc<Context>;

    async fn pre_start(&self, myself: ActorRef<Message>, context: Arc<Context>) -> Result<State, ActorProcessingErr> {
        let pools = (0..context.pools.len()).map(Role::Pool);
        for role in [Role::Janitor, Role::Sequencer, Role::Listener].into_iter().chain(pools) {
            myself.cast(Message::Start { role, failures: 0 })?;
        }
        Ok(State { context, children: HashMap::new(), is_draining: false })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Start { .. } if state.is_draining => {}
            Message::Start { role, failures } => state.start(&myself, role, failures).await,
            Message::Hint => {
                state.tell_pools(|| pool::Message::Hint);
                state.tell(Role::Sequencer, sequencer::Message::Hint);
            }
            Message::HeadFinished => _ = state.tell(Role::Sequencer, sequencer::Message::HeadFinished),
            Message::Abandon => state.tell_pools(|| pool::Message::Abandon),
            Message::Drain => {
                state.is_draining = true;
                state.tell_pools(|| pool::Message::Drain);
                state.continue_shutdown(&myself);
            }
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Message>,
        event: SupervisionEvent,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let Some((actor, cause)) = super::exit_of(event) else { return Ok(()) };
        let Some(child) = state.children.remove(&actor.get_id()) else { return Ok(()) };
        if state.is_draining {
            state.continue_shutdown(&myself);
        } else {
            let failures = if child.started.elapsed() > restart::STABLE_AFTER { 0 } else { child.failures };
            state.restart_later(&myself, child.role, failures, &cause);
        }
        Ok(())
    }
}

impl State {
    async fn start(&mut self, myself: &ActorRef<Message>, role: Role, failures: u32) {
        match self.spawn(myself, role).await {
            Ok(actor) => {
                drop(self.children.insert(actor.get_id(), Child { role, actor, started: Instant::now(), failures }))
            }
            Err(error) => self.restart_later(myself, role, failures, &error.to_string()),
        }
    }

    async fn spawn(&self, myself: &ActorRef<Message>, role: Role) -> Result<ActorCell, SpawnErr> {
        let context = Arc::clone(&self.context);
        Ok(match role {
            Role::Listener => myself.spawn_linked(None, Listener, (context, myself.clone())).await?.0.get_cell(),
            Role::Janitor => myself.spawn_linked(None, Janitor, (context, myself.clone())).await?.0.get_cell(),
            Role::Sequencer => myself.spawn_linked(None, Sequencer, (context, myself.clone())).await?.0.get_cell(),
            Role::Pool(index) => myself.spawn_linked(None, Pool, (context, myself.clone(), index)).await?.0.get_cell(),
        })
    }

    fn restart_later(&self, myself: &ActorRef<Message>, role: Role, failures: u32, cause: &str) {
        let failures = failures.saturating_add(1);
        let name = match role {
            Role::Listener => "the listener",
            Role::Janitor => "the janitor",
            Role::Sequencer => "the sequencer",
            Role::Pool(index) => self.context.pools[index].name.as_ref(),
        };
        tracing::error!("{name} stopped ({cause}); restarting it");
        myself.send_after(restart::delay(failures), move || Message::Start { role, failures });
    }

    fn pools(&self) -> impl Iterator<Item = &Child> {
        self.children.values().filter(|child| matches!(child.role, Role::Pool(_)))
    }

    fn tell_pools(&self, message: impl Fn() -> pool::Message) {
        for pool in self.pools() {
            // A pool that has just died needs no message: its successor starts with a survey.
            let _ = pool.actor.send_message(message());
        }
    }

    /// Says whether that child is there to be told.
    fn tell(&self, role: Role, message: impl ractor::Message) -> bool {
        self.children
            .values()
            .find(|child| child.role == role)
            .is_some_and(|child| child.actor.send_message(message).is_ok())
    }

    fn continue_shutdown(&self, myself: &ActorRef<Message>) {
        if self.pools().next().is_none() && !self.tell(Role::Janitor, janitor::Message::SignOff) {
            myself.stop(None);
        }
    }
}
