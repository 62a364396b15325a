//! The watchdog shows its worker as alive, and says what stands still.
//!
//! It owns one connection, which it uses only briefly, so that it can report on actors that hang.
//! If it dies or hangs itself, the worker soon shows as gone.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::one_line;
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::Context;
use super::messages::SupervisorRef;
use super::overdue::OverdueWork;
use crate::policy::failures::Failing;
use crate::store::stalls::{Kind, Stall};
use crate::store::workers::{self, Presence};
use crate::store::{self, Connection, Link};

const MAX_CAUSE_CHARS: usize = 500;
/// The longest that a statement may take. If a look for overdue work hangs for this long, the next
/// heartbeat is still in time.
const DEADLINE: Duration = Duration::from_secs(5);

pub(super) struct Watchdog;

pub(super) enum Message {
    Beat,
    /// The worker is stopping. Remove its row, and stop.
    SignOff,
}

pub(super) struct State {
    context: Arc<Context>,
    supervisor: SupervisorRef,
    link: Link,
    presence: Presence,
    overdue: OverdueWork,
    /// The subjects of the stalls that the log has told of, and that have not ended.
    logged: HashSet<String>,
    /// The database's encoding lacks some character of an error that was reported.
    needs_ascii: bool,
}

impl Actor for Watchdog {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Beat)?;
        Ok(State {
            supervisor,
            link: context.link("watchdog").with_deadline(DEADLINE),
            presence: context.presence(),
            overdue: OverdueWork::new(&context, Instant::now()),
            logged: HashSet::new(),
            needs_ascii: false,
            context,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Beat => {
                let started = Instant::now();
                let pause = match Box::pin(state.beat()).await {
                    Ok(()) => state
                        .context
                        .upkeep_interval()
                        .saturating_sub(started.elapsed()),
                    Err(_) => state.link.retry_delay(),
                };
                myself.send_after(pause, || Message::Beat);
            }
            Message::SignOff => {
                state.sign_off().await;
                myself.stop(None);
            }
        }
        Ok(())
    }
}

impl State {
    /// The heartbeat comes first, because the look may hang. What the look finds is told at once.
    async fn beat(&mut self) -> store::Result<()> {
        self.announce().await?;
        let look = self
            .overdue
            .look_if_due(&self.context, &self.supervisor, &mut self.link);
        if look.await {
            self.announce().await?;
        }
        Ok(())
    }

    async fn announce(&mut self) -> store::Result<()> {
        let stalls = self.stalls(Instant::now());
        self.log_new(&stalls);
        let presence = &self.presence;
        let announce = async |db: &mut Connection| workers::announce(db, presence, &stalls).await;
        let announced = self.link.run(announce).await;
        self.needs_ascii |= announced.as_ref().is_err_and(store::Error::is_about_data);
        announced
    }

    fn stalls(&self, now: Instant) -> Vec<Stall> {
        let failing = self.context.failures.lock().failing(now);
        let mut stalls: Vec<Stall> = failing.into_iter().map(|one| self.stall_of(one)).collect();
        stalls.extend(self.overdue.stalls(&self.context.name, now));
        if self.needs_ascii {
            for stall in &mut stalls {
                stall.cause.retain(|character| character.is_ascii());
            }
        }
        stalls
    }

    /// Logs one line, if anything has begun to fail or to stand still.
    fn log_new(&mut self, stalls: &[Stall]) {
        let serious = || stalls.iter().filter(|stall| stall.kind != Kind::Busy);
        if let Some(new) = serious().find(|stall| !self.logged.contains(&stall.subject())) {
            let subject = one_line(&new.subject(), MAX_CAUSE_CHARS);
            tracing::warn!("{subject} stands still: {}", new.cause);
        }
        self.logged = serious().map(Stall::subject).collect();
    }

    fn stall_of(&self, failing: Failing) -> Stall {
        Stall {
            kind: Kind::Failing,
            worker: self.context.name.clone(),
            actor: Some(failing.actor),
            pool: None,
            destination: None,
            dispatch_id: None,
            seconds: failing.lasted.as_secs_f64(),
            cause: one_line(&failing.cause, MAX_CAUSE_CHARS),
        }
    }

    /// If this fails, the worker's row lapses by itself.
    async fn sign_off(&mut self) {
        let name = &self.presence.name;
        let remove = async |db: &mut Connection| workers::remove(db, name).await;
        let _ = self.link.run(remove).await;
    }
}
