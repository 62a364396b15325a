//! The watchdog shows its worker as alive, and says what stands still.
//!
//! It owns one connection, which it uses only briefly, so that it can report on actors that hang.
//! If it dies or hangs itself, the worker soon shows as gone.

use std::sync::Arc;
use std::time::Instant;

use outboxd_contract::one_line;
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::Context;
use crate::policy::failures::Failing;
use crate::store::stalls::{Kind, Stall};
use crate::store::workers::{self, Presence};
use crate::store::{self, Connection, Link};

const MAX_CAUSE_CHARS: usize = 500;

pub(super) struct Watchdog;

pub(super) enum Message {
    Beat,
    /// The worker is stopping. Remove its row, and stop.
    SignOff,
}

pub(super) struct State {
    context: Arc<Context>,
    link: Link,
    presence: Presence,
    /// The database's encoding lacks some character of an error that was reported.
    needs_ascii: bool,
}

impl Actor for Watchdog {
    type Msg = Message;
    type State = State;
    type Arguments = Arc<Context>;

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        context: Arc<Context>,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Beat)?;
        Ok(State {
            link: context.link("watchdog"),
            presence: context.presence(),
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
    async fn beat(&mut self) -> store::Result<()> {
        let stalls = self.stalls(Instant::now());
        let presence = &self.presence;
        let announce = async |db: &mut Connection| workers::announce(db, presence, &stalls).await;
        let announced = self.link.run(announce).await;
        self.needs_ascii |= announced.as_ref().is_err_and(store::Error::is_about_data);
        announced
    }

    fn stalls(&self, now: Instant) -> Vec<Stall> {
        let failing = self.context.failures.lock().failing(now);
        let mut stalls: Vec<Stall> = failing.into_iter().map(|one| self.stall_of(one)).collect();
        if self.needs_ascii {
            for stall in &mut stalls {
                stall.cause.retain(|character| character.is_ascii());
            }
        }
        stalls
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
