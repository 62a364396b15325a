//! The sequencer gives ordering keys their heads and waiting runs their events, for every pool.
//!
//! It owns one connection. What is left to do is in the database, so its death loses nothing, and
//! the sequencer of any worker can take over.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::Context;
use super::alarm::Alarm;
use super::messages::{self, SupervisorRef};
use crate::policy::polling::{self, Polling};
use crate::store::order::{self, LaneKey};
use crate::store::{Connection, Link};

/// After a call that dealt with this many notes and waits, there are likely to be more.
const BUSY_WITH_WAITS: i64 = 100;

pub(super) struct Sequencer;

pub(super) enum Message {
    /// An ordered row or an awaited event may have been published.
    Hint,
    /// This worker has settled the head of a key. The key's next row should not wait for a poll.
    HeadFinished,
    /// The alarm has rung.
    Tick,
    /// Make one call to the database.
    Advance,
}

pub(super) struct State {
    supervisor: SupervisorRef,
    link: Link,
    polling: Polling,
    alarm: Alarm,
    /// The next call starts after this lane.
    after: LaneKey,
    /// An `Advance` is in the mailbox, and will serve every message that is ahead of it.
    is_advance_queued: bool,
}

/// When the next call to the database is needed.
#[derive(PartialEq, Eq)]
enum NextCall {
    AtOnce,
    AtNextPoll,
}

impl Actor for Sequencer {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Tick)?;
        Ok(State {
            supervisor,
            link: context.link("sequencer"),
            polling: Polling::new(context.settings.poll_interval, Instant::now()),
            alarm: Alarm::default(),
            after: LaneKey::default(),
            is_advance_queued: false,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let next_call = match message {
            Message::Hint => {
                state.polling.expect_work(Instant::now());
                NextCall::AtNextPoll
            }
            Message::HeadFinished => NextCall::AtOnce,
            Message::Tick => {
                state.alarm.clear();
                NextCall::AtNextPoll
            }
            Message::Advance => state.advance().await,
        };
        let next_poll = state.polling.next();
        if next_call == NextCall::AtNextPoll && Instant::now() < next_poll {
            state.alarm.set(next_poll, &myself, Message::Tick);
        } else if !state.is_advance_queued {
            state.is_advance_queued = true;
            myself.cast(Message::Advance)?;
        }
        Ok(())
    }
}

impl State {
    async fn advance(&mut self) -> NextCall {
        self.is_advance_queued = false;
        let after = std::mem::take(&mut self.after);
        let started = Instant::now();
        let advance = async |db: &mut Connection| order::advance_keys(db, &after).await;
        let Ok(step) = self.link.run(advance).await else {
            tokio::time::sleep(self.link.retry_delay()).await;
            return NextCall::AtOnce;
        };

        // Polling rests in proportion to what a call cost. Only a call that found nothing to do is
        // counted as a cost.
        let now = Instant::now();
        let found_work = step.has_key_notes_left || step.found_wait_notes || step.settled_keys > 0;
        let wasted = if found_work {
            Duration::ZERO
        } else {
            now - started
        };
        self.polling.looked(now, polling::rest_after(wasted));
        if step.new_heads + step.woken_waits > 0 {
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        self.after = LaneKey {
            destination: step.last_destination,
            tenant: step.last_tenant,
        };

        // A call that began in the middle of a pass has not seen the lanes before that point.
        let began_midway = !after.destination.is_empty();
        let may_have_key_notes = step.has_key_notes_left || began_midway;
        if may_have_key_notes || step.found_wait_notes {
            self.polling.expect_work(now);
        }
        let is_busy_with_keys = may_have_key_notes && step.settled_keys > 0;
        let is_busy_with_waits = step.settled_wait_notes + step.woken_waits >= BUSY_WITH_WAITS;
        if is_busy_with_keys || is_busy_with_waits {
            NextCall::AtOnce
        } else {
            NextCall::AtNextPoll
        }
    }
}
