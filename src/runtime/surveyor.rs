//! The surveyor tells the worker's pools of due rows that the finder does not: the backlog that was
//! there before the worker started, the lanes of whatever was resumed, and large batches.
//!
//! It owns one connection, and the searches that are under way. Its pages may be slow, as under an
//! old snapshot, which is why the finder has a connection of its own. If it dies, its successor
//! surveys every pool.

use std::sync::Arc;
use std::time::Instant;

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::Context;
use super::alarm::Alarm;
use super::messages::{Message as SupervisorMessage, SupervisorRef};
use super::searches::{Need, Searches};
use crate::policy::pool::Freshness;
use crate::store::{Connection, Link, arrivals};

pub(super) struct Surveyor;

pub(super) enum Message {
    Search(Need),
    /// The alarm has rung.
    Tick,
}

pub(super) struct State {
    context: Arc<Context>,
    supervisor: SupervisorRef,
    link: Link,
    searches: Searches,
    alarm: Alarm,
}

impl Actor for Surveyor {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Tick)?;
        let poll_interval = context.settings.poll_interval;
        Ok(State {
            supervisor,
            link: context.link("surveyor"),
            searches: Searches::new(context.pools.len(), poll_interval, Instant::now()),
            alarm: Alarm::default(),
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
            Message::Search(need) => state.searches.add(need),
            Message::Tick => {
                state.alarm.clear();
                if Instant::now() >= state.searches.next_due() {
                    // Boxed, or this large future would be copied with every message.
                    Box::pin(state.read_page()).await;
                }
            }
        }
        state
            .alarm
            .set(state.searches.next_due(), &myself, Message::Tick);
        Ok(())
    }
}

impl State {
    async fn read_page(&mut self) {
        let Some(search) = self.searches.take() else {
            return;
        };
        let Some(walk) = search.walk() else {
            return;
        };
        let context = &self.context;
        let pool_index = search.pool_index;
        let began = Instant::now();
        let read = async |db: &mut Connection| {
            // Opening the connection is no part of a page's cost.
            let started = Instant::now();
            let page = arrivals::read_page(db, &context.pools[pool_index].name, walk).await?;
            let lanes = context.routes.resolve(db, page.due).await?;
            Ok((lanes, page.next, started.elapsed()))
        };
        let Ok((lanes, rest, took)) = self.link.run(read).await else {
            self.searches
                .failed(search, began.elapsed(), Instant::now());
            tokio::time::sleep(self.link.retry_delay()).await;
            return;
        };
        self.searches.read(search, rest, took, Instant::now());
        if !lanes.is_empty() {
            let _ = self.supervisor.cast(SupervisorMessage::Found {
                pool_index,
                lanes,
                freshness: Freshness::Backlog,
            });
        }
    }
}
