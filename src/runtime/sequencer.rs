//! Gives ordering keys their heads and waiting runs their events, for every pool. What is left to do is in the
//! database, so its death loses nothing, and any worker's sequencer can take over.

use std::sync::Arc;
use std::time::Instant;

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::alarm::Alarm;
use super::{Context, messages};
use crate::policy::polling::Polling;
use crate::store::{Link, order};

/// After this much work on waits, more is likely.
const BUSY_WITH_WAITS: i64 = 100;

pub(super) struct Sequencer;

pub(super) enum Message {
    /// An ordered row or an awaited event may have been published.
    Hint,
    /// A key of this worker's has lost its head, and its next row should not wait for a poll.
    HeadFinished,
    Tick,
    Advance,
}

pub(super) struct State {
    supervisor: ActorRef<messages::Message>,
    link: Link,
    polling: Polling,
    alarm: Alarm,
    after: (String, String),
    /// An `Advance` is in the mailbox, and will serve every message ahead of it.
    is_advancing: bool,
}

impl Actor for Sequencer {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, ActorRef<messages::Message>);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Tick)?;
        let link = Link::new(&context.url, "sequencer".to_owned());
        let polling = Polling::new(context.settings.poll_interval, Instant::now());
        Ok(State {
            supervisor,
            link,
            polling,
            alarm: Alarm::default(),
            after: Default::default(),
            is_advancing: false,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let mut is_urgent = false;
        match message {
            Message::Hint => state.polling.stir(Instant::now()),
            Message::HeadFinished => is_urgent = true,
            Message::Tick => state.alarm.clear(),
            Message::Advance => is_urgent = state.advance().await,
        }
        if !is_urgent && Instant::now() < state.polling.next() {
            state
                .alarm
                .set(state.polling.next(), &myself, Message::Tick);
        } else if !std::mem::replace(&mut state.is_advancing, true) {
            myself.cast(Message::Advance)?;
        }
        Ok(())
    }
}

impl State {
    /// Says whether to go on at once.
    async fn advance(&mut self) -> bool {
        self.is_advancing = false;
        let (after, started) = (std::mem::take(&mut self.after), Instant::now());
        let Ok(step) = self
            .link
            .run(async |db| order::advance_keys(db, &after).await)
            .await
        else {
            tokio::time::sleep(self.link.retry_delay()).await;
            return true;
        };
        let now = Instant::now();
        // Only a call that found nothing to do is a cost to be rationed.
        self.polling.surveyed(
            now,
            if step.is_pending || step.has_notes || step.settled > 0 {
                Default::default()
            } else {
                now - started
            },
        );
        if step.promoted + step.woken > 0 {
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        self.after = (step.last_destination, step.last_tenant);
        // A pass that began in the middle has not seen the lanes before that.
        let is_pending = step.is_pending || !after.0.is_empty();
        if is_pending || step.has_notes {
            self.polling.stir(now);
        }
        is_pending && step.settled > 0 || step.notes + step.woken >= BUSY_WITH_WAITS
    }
}
