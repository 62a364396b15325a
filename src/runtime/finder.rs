//! The finder tells the worker's pools of rows that have just become due.
//!
//! It owns one connection, and the cursor that says how far it has read. Each look is short: what
//! is too much to read at once, it leaves to the surveyor. Whenever it may have missed something, as
//! when it starts, it asks for a survey. So its death loses nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::alarm::Alarm;
use super::messages::{Message as SupervisorMessage, SupervisorRef};
use super::routes::Route;
use super::searches::Need;
use super::{Context, seconds};
use crate::policy::failover::Generation;
use crate::policy::polling::{LookBudget, Polling};
use crate::policy::pool::{DueLanes, Freshness};
use crate::store::arrivals::{self, Cursor, News};
use crate::store::{self, Connection, Link};

/// More resumes than this at once are dealt with by one survey, and not one by one.
const MANY_RESUMES: usize = 16;

pub(super) struct Finder;

pub(super) enum Message {
    /// There may be new work.
    Hint,
    /// The alarm has rung.
    Tick,
    /// Make one call to the database.
    Look,
}

pub(super) struct State {
    context: Arc<Context>,
    supervisor: SupervisorRef,
    link: Link,
    polling: Polling,
    budget: LookBudget,
    alarm: Alarm,
    /// `None` before the first look, and after one that failed, as the next may reach another server.
    cursor: Option<Cursor>,
    /// The generation of the server that gave the cursor. To any other, it means nothing.
    generation: Generation,
    /// A `Look` is in the mailbox, and will serve every hint that is ahead of it.
    is_look_queued: bool,
}

impl Actor for Finder {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Tick)?;
        let now = Instant::now();
        Ok(State {
            supervisor,
            link: context.link("finder"),
            polling: Polling::new(context.settings.poll_interval, now),
            budget: LookBudget::new(now),
            alarm: Alarm::default(),
            cursor: None,
            generation: Generation::default(),
            is_look_queued: false,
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
            Message::Hint => state.polling.expect_work(Instant::now()),
            Message::Tick => state.alarm.clear(),
            Message::Look => {
                state.is_look_queued = false;
                // Boxed, or this large future would be copied with every message.
                Box::pin(state.look()).await;
            }
        }
        let next_look = state.polling.next();
        if Instant::now() < next_look {
            state.alarm.set(next_look, &myself, Message::Tick);
        } else if !state.is_look_queued {
            state.is_look_queued = true;
            myself.cast(Message::Look)?;
        }
        Ok(())
    }
}

impl State {
    async fn look(&mut self) {
        let Ok((news, found)) = self.read_news().await else {
            self.cursor = None;
            tokio::time::sleep(self.link.retry_delay()).await;
            return;
        };
        self.plan_next_look(&news);
        for (pool_index, lanes) in found.into_iter().enumerate() {
            if !lanes.is_empty() {
                self.tell(SupervisorMessage::Found {
                    pool_index,
                    lanes,
                    freshness: Freshness::JustDue,
                });
            }
        }
        for (pool_index, pool) in news.pools.into_iter().enumerate() {
            for walk in pool.unread {
                self.tell(SupervisorMessage::Search(Need::Unread { pool_index, walk }));
            }
        }
        self.pass_on_resumes(news.resumed);

        // The survey starts after the cursor was taken, so no row falls between the two.
        let generation = self.link.generation();
        let is_same_server = std::mem::replace(&mut self.generation, generation) == generation;
        let goes_on = |earlier: &Cursor| is_same_server && !news.cursor.is_behind(earlier);
        if !self.cursor.as_ref().is_some_and(goes_on) {
            self.tell(SupervisorMessage::Search(Need::AllPools));
        }
        self.cursor = Some(news.cursor);
    }

    /// Returns the news, and each pool's lanes that this worker can deliver from.
    async fn read_news(&mut self) -> store::Result<(News, Vec<Vec<DueLanes<Route>>>)> {
        let context = &self.context;
        let pools = context.pool_names();
        let cursor = self.cursor.as_ref();
        // No wait between two looks is longer than this, unless the look itself is slow.
        let horizon = context.settings.poll_interval + Duration::from_secs(1);
        let read = async |db: &mut Connection| {
            let mut news = arrivals::news(db, &pools, cursor, horizon).await?;
            let mut found = Vec::new();
            for pool in &mut news.pools {
                let due = std::mem::take(&mut pool.due);
                found.push(context.routes.resolve(db, due).await?);
            }
            Ok((news, found))
        };
        self.link.run(read).await
    }

    fn plan_next_look(&mut self, news: &News) {
        let now = Instant::now();
        if news.rows > 0 {
            self.polling.expect_work(now);
        }
        let rest = self.budget.spend(news.rows, now);
        self.polling.looked(now, rest);
        if let Some(wait) = news.next_timer_seconds {
            self.polling.expect(now + seconds(wait));
        }
    }

    fn pass_on_resumes(&self, names: Vec<String>) {
        if names.is_empty() {
            return;
        }
        let names: Arc<[String]> = names.into();
        self.tell(SupervisorMessage::Resumed(Arc::clone(&names)));
        let is_any_a_pool = names.iter().any(|name| !name.contains(':'));
        if is_any_a_pool || names.len() > MANY_RESUMES {
            self.tell(SupervisorMessage::Search(Need::AllPools));
            return;
        }
        for destination in names.iter() {
            let need = Need::Destination(destination.clone());
            self.tell(SupervisorMessage::Search(need));
        }
    }

    /// If the supervisor is gone, this actor is about to be stopped too.
    fn tell(&self, message: SupervisorMessage) {
        let _ = self.supervisor.cast(message);
    }
}
