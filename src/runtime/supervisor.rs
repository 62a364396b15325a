//! The root of the tree. It restarts each child alone, after a capped wait, and never gives up.
//!
//! Shutdown goes in order: the pools and consumers drain, then the janitor signs the worker off, then the rest is killed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};

use super::Context;
use super::consumer::Reader;
use super::janitor::{self, Janitor};
use super::listener::Listener;
use super::messages::{Message, Role};
use super::pool::{self, Pool};
use super::scheduler::Scheduler;
use super::sequencer::{self, Sequencer};
use crate::policy::restart;
use crate::telemetry::metrics;

pub(super) struct Supervisor;

pub(super) struct State {
    context: Arc<Context>,
    children: HashMap<ActorId, Child>,
    /// Children that keep dying, and when each last did.
    crash_loops: HashMap<Role, Instant>,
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

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        context: Arc<Context>,
    ) -> Result<State, ActorProcessingErr> {
        let numbered = (0..context.pools.len())
            .map(Role::Pool)
            .chain((0..context.consumers.len()).map(Role::Consumer));
        let state = State {
            context,
            children: HashMap::new(),
            crash_loops: HashMap::new(),
            is_draining: false,
        };
        for role in [
            Role::Janitor,
            Role::Sequencer,
            Role::Listener,
            Role::Scheduler,
        ]
        .into_iter()
        .chain(numbered)
        {
            let (actor, pool) = state.labels(role);
            metrics::restarted(actor, pool, 0);
            myself.cast(Message::Start { role, failures: 0 })?;
        }
        Ok(state)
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
            Message::HeadFinished => {
                _ = state.tell(Role::Sequencer, sequencer::Message::HeadFinished)
            }
            Message::Health(reply) => _ = reply.send(state.health()),
            Message::Abandon => {
                state.tell_pools(|| pool::Message::Abandon);
                state.consumers().for_each(|consumer| consumer.actor.kill());
            }
            Message::Drain => {
                state.is_draining = true;
                state.context.draining.cancel();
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
        let Some((actor, cause)) = super::exit_of(event) else {
            return Ok(());
        };
        let Some(child) = state.children.remove(&actor.get_id()) else {
            return Ok(());
        };
        if state.is_draining {
            state.continue_shutdown(&myself);
        } else {
            let failures = if child.started.elapsed() > restart::STABLE_AFTER {
                0
            } else {
                child.failures
            };
            state.restart_later(&myself, child.role, failures, &cause);
        }
        Ok(())
    }
}

impl State {
    async fn start(&mut self, myself: &ActorRef<Message>, role: Role, failures: u32) {
        match self.spawn(myself, role).await {
            Ok(actor) => drop(self.children.insert(
                actor.get_id(),
                Child {
                    role,
                    actor,
                    started: Instant::now(),
                    failures,
                },
            )),
            Err(error) => self.restart_later(myself, role, failures, &error.to_string()),
        }
    }

    async fn spawn(&self, myself: &ActorRef<Message>, role: Role) -> Result<ActorCell, SpawnErr> {
        let context = Arc::clone(&self.context);
        Ok(match role {
            Role::Listener => myself
                .spawn_linked(None, Listener, (context, myself.clone()))
                .await?
                .0
                .get_cell(),
            Role::Janitor => myself
                .spawn_linked(None, Janitor, (context, myself.clone()))
                .await?
                .0
                .get_cell(),
            Role::Sequencer => myself
                .spawn_linked(None, Sequencer, (context, myself.clone()))
                .await?
                .0
                .get_cell(),
            Role::Scheduler => myself
                .spawn_linked(None, Scheduler, (context, myself.clone()))
                .await?
                .0
                .get_cell(),
            Role::Consumer(index) => myself
                .spawn_linked(None, Reader, (context, index))
                .await?
                .0
                .get_cell(),
            Role::Pool(index) => myself
                .spawn_linked(None, Pool, (context, myself.clone(), index))
                .await?
                .0
                .get_cell(),
        })
    }

    /// The kind of actor, and its pool if it has one.
    fn labels(&self, role: Role) -> (&'static str, &str) {
        match role {
            Role::Listener => ("listener", ""),
            Role::Janitor => ("janitor", ""),
            Role::Sequencer => ("sequencer", ""),
            Role::Scheduler => ("scheduler", ""),
            Role::Consumer(_) => ("consumer", ""),
            Role::Pool(index) => ("pool", self.context.pools[index].name.as_ref()),
        }
    }

    fn name(&self, role: Role) -> String {
        let (actor, pool) = self.labels(role);
        format!("the {actor} {pool}").trim_end().to_owned()
    }

    fn health(&self) -> Result<(), String> {
        let looping = self
            .crash_loops
            .iter()
            .find(|(_, died)| died.elapsed() < restart::STABLE_AFTER);
        looping.map_or(Ok(()), |(role, _)| {
            Err(format!("{} keeps stopping", self.name(*role)))
        })
    }

    fn restart_later(
        &mut self,
        myself: &ActorRef<Message>,
        role: Role,
        failures: u32,
        cause: &str,
    ) {
        let failures = failures.saturating_add(1);
        if failures >= restart::CRASH_LOOP {
            self.crash_loops.insert(role, Instant::now());
        }
        let (actor, pool) = self.labels(role);
        metrics::restarted(actor, pool, 1);
        tracing::error!("{} stopped ({cause}); restarting it", self.name(role));
        myself.send_after(restart::delay(failures), move || Message::Start {
            role,
            failures,
        });
    }

    fn pools(&self) -> impl Iterator<Item = &Child> {
        self.children
            .values()
            .filter(|child| matches!(child.role, Role::Pool(_)))
    }

    fn consumers(&self) -> impl Iterator<Item = &Child> {
        self.children
            .values()
            .filter(|child| matches!(child.role, Role::Consumer(_)))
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
        if self.pools().chain(self.consumers()).next().is_none()
            && !self.tell(Role::Janitor, janitor::Message::SignOff)
        {
            myself.stop(None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::DatabaseUrl;

    #[tokio::test]
    async fn a_child_that_keeps_dying_makes_the_worker_unhealthy() {
        let config = crate::config::parse("test", "", &|_| None).unwrap();
        let nowhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let context = Context {
            name: String::new(),
            url: DatabaseUrl::parse(&format!("postgres://{}", nowhere.local_addr().unwrap()))
                .unwrap(),
            listen_url: None,
            settings: config.worker,
            attempt_span: config.attempt_span,
            pools: Vec::new(),
            routes: Default::default(),
            consumers: Vec::new(),
            event_hints: Default::default(),
            draining: Default::default(),
        };
        let (supervisor, _) = Actor::spawn(None, Supervisor, Arc::new(context))
            .await
            .unwrap();
        let health = async || {
            supervisor
                .call(Message::Health, None)
                .await
                .unwrap()
                .unwrap()
        };
        assert_eq!(health().await, Ok(()));
        let kill_until_unhealthy = async {
            while health().await.is_ok() {
                let children = supervisor.get_children();
                children
                    .iter()
                    .filter(|child| child.is_message_type_of::<janitor::Message>() == Some(true))
                    .for_each(ActorCell::kill);
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(std::time::Duration::from_secs(60), kill_until_unhealthy)
            .await
            .unwrap();
        assert_eq!(health().await, Err("the janitor keeps stopping".to_owned()));
    }
}
