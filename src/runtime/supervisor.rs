//! The root of the tree. It restarts each child alone, after a capped wait, and never gives up. It
//! also passes messages from one child to another, as only it knows who has each role at present.
//!
//! It owns nothing but its children. If it dies, they die with it, and the worker stops.
//!
//! Shutdown goes in order. First the pools and the consumers drain. Then the watchdog signs the
//! worker off. Then the supervisor stops, which kills the other children.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::Arc;
use std::time::Instant;

use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, SpawnErr, SupervisionEvent};

use super::consumer::ConsumerActor;
use super::finder::{self, Finder};
use super::janitor::Janitor;
use super::listener::Listener;
use super::messages::{Message, Role, SupervisorRef};
use super::pool::{self, Pool};
use super::scheduler::Scheduler;
use super::searches::Need;
use super::sequencer::{self, Sequencer};
use super::surveyor::{self, Surveyor};
use super::watchdog::{self, Watchdog};
use super::{Context, exit_of};
use crate::policy::failures::Reach;
use crate::policy::restart;
use crate::telemetry::metrics;

pub(super) struct Supervisor;

pub(super) struct State {
    context: Arc<Context>,
    myself: SupervisorRef,
    children: HashMap<ActorId, Child>,
    /// The children that keep dying, and when each last did.
    crash_loops: HashMap<Role, Instant>,
    is_draining: bool,
}

struct Child {
    role: Role,
    actor: ActorCell,
    started: Instant,
    /// How often in a row this role's child had died before this one started.
    failures: u32,
}

impl Actor for Supervisor {
    type Msg = Message;
    type State = State;
    type Arguments = Arc<Context>;

    async fn pre_start(
        &self,
        myself: SupervisorRef,
        context: Arc<Context>,
    ) -> Result<State, ActorProcessingErr> {
        let mut roles = vec![
            Role::Watchdog,
            Role::Janitor,
            Role::Sequencer,
            Role::Listener,
            Role::Scheduler,
        ];
        roles.extend((0..context.pools.len()).map(Role::Pool));
        roles.extend((0..context.consumers.len()).map(Role::Consumer));
        // The finder asks for the first survey, so it starts after all that take part in that.
        if !context.pools.is_empty() {
            roles.extend([Role::Surveyor, Role::Finder]);
        }
        let state = State {
            context,
            myself,
            children: HashMap::new(),
            crash_loops: HashMap::new(),
            is_draining: false,
        };
        for role in roles {
            // Counting zero restarts makes the metric exist before the first one.
            let (actor, pool) = state.labels(role);
            metrics::restarted(actor, pool, 0);
            state.myself.cast(Message::Start { role, failures: 0 })?;
        }
        Ok(state)
    }

    async fn handle(
        &self,
        _: SupervisorRef,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Start { role, failures } => state.start(role, failures).await,
            Message::Hint => {
                state.tell(Role::Finder, finder::Message::Hint);
                state.tell(Role::Sequencer, sequencer::Message::Hint);
            }
            Message::Found {
                pool_index,
                lanes,
                freshness,
            } => {
                state.tell(
                    Role::Pool(pool_index),
                    pool::Message::Found(lanes, freshness),
                );
            }
            Message::Resumed(names) => {
                state.tell_pools(|| pool::Message::Resumed(Arc::clone(&names)))
            }
            Message::Search(need) => {
                state.tell(Role::Surveyor, surveyor::Message::Search(need));
            }
            Message::HeadFinished => {
                state.tell(Role::Sequencer, sequencer::Message::HeadFinished);
            }
            Message::Explain {
                pool_index,
                destinations,
                reply,
            } => {
                let question = pool::Message::Explain(destinations, reply);
                state.tell(Role::Pool(pool_index), question);
            }
            Message::Health(reply) => {
                let _ = reply.send(state.health());
            }
            Message::Drain => state.drain(),
            Message::Abandon => state.abandon(),
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: SupervisorRef,
        event: SupervisionEvent,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        if let Some((actor, cause)) = exit_of(event) {
            state.child_stopped(&actor, &cause);
        }
        Ok(())
    }
}

/// Starting and restarting.
impl State {
    async fn start(&mut self, role: Role, failures: u32) {
        if self.is_draining {
            return;
        }
        match self.spawn_role(role).await {
            Ok(actor) => {
                let child = Child {
                    role,
                    actor,
                    started: Instant::now(),
                    failures,
                };
                self.children.insert(child.actor.get_id(), child);
                // What its predecessor knew of due rows is lost, as is all that was sent to it since.
                if failures > 0 && matches!(role, Role::Pool(_) | Role::Surveyor) {
                    self.tell(Role::Surveyor, surveyor::Message::Search(Need::AllPools));
                }
            }
            Err(error) => self.restart_later(role, failures, &error.to_string()),
        }
    }

    async fn spawn_role(&self, role: Role) -> Result<ActorCell, SpawnErr> {
        let context = Arc::clone(&self.context);
        let supervisor = self.myself.clone();
        match role {
            Role::Listener => self.spawn(Listener, (context, supervisor)).await,
            Role::Finder => self.spawn(Finder, (context, supervisor)).await,
            Role::Surveyor => self.spawn(Surveyor, (context, supervisor)).await,
            Role::Janitor => self.spawn(Janitor, (context, supervisor)).await,
            Role::Watchdog => self.spawn(Watchdog, (context, supervisor)).await,
            Role::Sequencer => self.spawn(Sequencer, (context, supervisor)).await,
            Role::Scheduler => self.spawn(Scheduler, (context, supervisor)).await,
            Role::Consumer(index) => self.spawn(ConsumerActor, (context, index)).await,
            Role::Pool(index) => {
                let arguments = pool::Arguments {
                    context,
                    supervisor,
                    index,
                };
                self.spawn(Pool, arguments).await
            }
        }
    }

    async fn spawn<A: Actor>(
        &self,
        actor: A,
        arguments: A::Arguments,
    ) -> Result<ActorCell, SpawnErr> {
        let (child, _) = self.myself.spawn_linked(None, actor, arguments).await?;
        Ok(child.get_cell())
    }

    fn child_stopped(&mut self, actor: &ActorCell, cause: &str) {
        let Some(child) = self.children.remove(&actor.get_id()) else {
            return;
        };
        if self.is_draining {
            self.continue_shutdown();
            return;
        }
        let was_stable = child.started.elapsed() > restart::STABLE_AFTER;
        let earlier_failures = if was_stable { 0 } else { child.failures };
        self.restart_later(child.role, earlier_failures, cause);
    }

    fn restart_later(&mut self, role: Role, earlier_failures: u32, cause: &str) {
        let failures = earlier_failures.saturating_add(1);
        if failures >= restart::CRASH_LOOP {
            self.crash_loops.insert(role, Instant::now());
        }
        let (actor, pool) = self.labels(role);
        metrics::restarted(actor, pool, 1);
        tracing::error!("{} stopped ({cause}); restarting it", self.name(role));
        self.context.failures.lock().failed(
            format!("{actor} {pool}").trim_end(),
            Location::caller(),
            format!("it stopped: {cause}"),
            Reach::ThisWorker,
            Instant::now(),
        );
        let start = move || Message::Start { role, failures };
        self.myself.send_after(restart::delay(failures), start);
    }

    fn health(&self) -> Result<(), String> {
        for (role, died) in &self.crash_loops {
            if died.elapsed() < restart::STABLE_AFTER {
                return Err(format!("{} keeps stopping", self.name(*role)));
            }
        }
        Ok(())
    }

    /// The labels of a child in metrics: its kind, and its pool or an empty string.
    fn labels(&self, role: Role) -> (&'static str, &str) {
        match role {
            Role::Listener => ("listener", ""),
            Role::Finder => ("finder", ""),
            Role::Surveyor => ("surveyor", ""),
            Role::Janitor => ("janitor", ""),
            Role::Watchdog => ("watchdog", ""),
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
}

/// Shutting down.
impl State {
    fn drain(&mut self) {
        self.is_draining = true;
        self.context.draining.cancel();
        self.tell_pools(|| pool::Message::Drain);
        self.continue_shutdown();
    }

    fn abandon(&self) {
        self.tell_pools(|| pool::Message::Abandon);
        for consumer in self.consumers() {
            consumer.actor.kill();
        }
    }

    /// Takes the next step of the shutdown. It is called again whenever a child has stopped.
    fn continue_shutdown(&self) {
        let is_any_draining = self.pools().next().is_some() || self.consumers().next().is_some();
        if is_any_draining {
            return;
        }
        let has_watchdog = self.tell(Role::Watchdog, watchdog::Message::SignOff);
        if !has_watchdog {
            self.myself.stop(None);
        }
    }
}

/// Reaching the children.
impl State {
    fn pools(&self) -> impl Iterator<Item = &Child> {
        let children = self.children.values();
        children.filter(|child| matches!(child.role, Role::Pool(_)))
    }

    fn consumers(&self) -> impl Iterator<Item = &Child> {
        let children = self.children.values();
        children.filter(|child| matches!(child.role, Role::Consumer(_)))
    }

    fn tell_pools(&self, message: impl Fn() -> pool::Message) {
        for pool in self.pools() {
            // A pool that has just died needs no message: its successor gets a survey.
            let _ = pool.actor.send_message(message());
        }
    }

    /// Sends a message to one child, and returns whether that child was there to take it.
    fn tell(&self, role: Role, message: impl ractor::Message) -> bool {
        let Some(child) = self.children.values().find(|child| child.role == role) else {
            return false;
        };
        child.actor.send_message(message).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::DatabaseUrl;
    use crate::runtime::janitor;

    async fn health(supervisor: &SupervisorRef) -> Result<(), String> {
        let answer = supervisor.call(Message::Health, None).await.unwrap();
        answer.unwrap()
    }

    fn kill_janitor(supervisor: &SupervisorRef) {
        for child in supervisor.get_children() {
            if child.is_message_type_of::<janitor::Sweep>() == Some(true) {
                child.kill();
            }
        }
    }

    #[tokio::test]
    async fn a_child_that_keeps_dying_makes_the_worker_unhealthy() {
        let config = crate::config::parse("test", "", &|_| None).unwrap();
        let silent_server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("postgres://{}", silent_server.local_addr().unwrap());
        let context = Context {
            name: String::new(),
            configuration: Vec::new(),
            url: DatabaseUrl::parse(&url).unwrap(),
            listen_url: None,
            is_notified: true,
            settings: config.worker,
            attempt_span: config.attempt_span,
            pools: Vec::new(),
            routes: Default::default(),
            consumers: Vec::new(),
            failures: Default::default(),
            event_hints: Default::default(),
            draining: Default::default(),
        };
        let spawned = Actor::spawn(None, Supervisor, Arc::new(context)).await;
        let (supervisor, _) = spawned.unwrap();
        assert_eq!(health(&supervisor).await, Ok(()));

        let kill_until_unhealthy = async {
            while health(&supervisor).await.is_ok() {
                kill_janitor(&supervisor);
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), kill_until_unhealthy)
            .await
            .unwrap();
        let expected = Err("the janitor keeps stopping".to_owned());
        assert_eq!(health(&supervisor).await, expected);
    }
}
