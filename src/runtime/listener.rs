//! The listener turns PostgreSQL's notifications into hints.
//!
//! It owns the `LISTEN` connection and nothing else. While it is down, pools and consumers find
//! their work by polling.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::Context;
use super::messages::{self, SupervisorRef};
use crate::policy::restart;
use crate::store::hints::{Hint, Hints};
use crate::store::{self, diagnosis};

/// A `listen_url` that heard no notification is tested again after this long, because it may only
/// have been slow.
const RETEST_AFTER: Duration = Duration::from_secs(600);
/// During an outage, one failure in this many is logged.
const FAILURES_PER_WARNING: u32 = 30;

pub(super) struct Listener;

/// Connect, and listen until the connection fails.
pub(super) struct Listen {
    /// How many tries in a row have failed.
    failures: u32,
}

pub(super) struct State {
    context: Arc<Context>,
    supervisor: SupervisorRef,
}

/// Why listening has ended.
enum Ended {
    /// `listen_url` is behind a pooler that passes no notifications on.
    HearsNothing,
    Failed(store::Error),
}

impl From<store::Error> for Ended {
    fn from(error: store::Error) -> Self {
        Self::Failed(error)
    }
}

impl Actor for Listener {
    type Msg = Listen;
    type State = State;
    type Arguments = (Arc<Context>, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Listen>,
        (context, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Listen { failures: 0 })?;
        Ok(State {
            context,
            supervisor,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Listen>,
        message: Listen,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        // Behind a pooler in transaction mode, LISTEN would succeed and hear nothing. It would also
        // stay in force on a server connection that other clients go on to use.
        let context = &state.context;
        if context.listen_url.is_none() && context.url.is_pooled() {
            let interval = context.settings.poll_interval;
            tracing::warn!(
                "behind a pooler with no database.listen_url, \
                 new work may wait for the next poll ({interval:?})"
            );
            return Ok(());
        }

        let started = Instant::now();
        // The future is large, and an unoptimised build would copy it many times on the stack.
        let Err(ended) = Box::pin(state.listen(message.failures)).await;
        match ended {
            Ended::HearsNothing => {
                tracing::warn!(
                    "database.listen_url hears no notifications, \
                     as behind a pooler in transaction mode; polling instead"
                );
                myself.send_after(RETEST_AFTER, || Listen { failures: 0 });
            }
            Ended::Failed(error) => {
                let was_stable = started.elapsed() > restart::STABLE_AFTER;
                let earlier_failures = if was_stable { 0 } else { message.failures };
                if earlier_failures.is_multiple_of(FAILURES_PER_WARNING) {
                    tracing::warn!("listener: {error}; polling until it is back");
                }
                let failures = earlier_failures.saturating_add(1);
                myself.send_after(restart::delay(failures), move || Listen { failures });
            }
        }
        Ok(())
    }
}

impl State {
    /// Connects, and passes hints on for as long as the connection lasts.
    async fn listen(&self, earlier_failures: u32) -> Result<Infallible, Ended> {
        let server = self.context.url.server();
        let generation = server.generation();
        let mut hints = self.connect().await?;
        if earlier_failures > 0 {
            tracing::info!("listener: listening again");
        }
        // Anything may have been committed while nobody was listening.
        self.pass_on(Hint::Events);
        self.pass_on(Hint::Dispatches);
        loop {
            tokio::select! {
                hint = hints.next() => self.pass_on(hint?),
                () = server.end_of(generation) => {
                    let cause = "the primary has changed".to_owned();
                    return Err(store::Error::Driver(cause).into());
                }
            }
        }
    }

    async fn connect(&self) -> Result<Hints, Ended> {
        let context = &self.context;
        if let Some(url) = &context.listen_url {
            let mut session = store::connect(url, "listener").await?;
            if session.is_pooled() && !diagnosis::is_heard(&mut session, url).await? {
                return Err(Ended::HearsNothing);
            }
        }
        let url = context.listen_url.as_ref().unwrap_or(&context.url);
        let mut hints = Hints::listen(url, Hints::DISPATCHES_CHANNEL).await?;
        let mut consumers = context.consumers.iter();
        let has_live_consumer = consumers.any(|consumer| consumer.interval.is_none());
        if has_live_consumer {
            hints.also_for_events().await?;
        }
        Ok(hints)
    }

    fn pass_on(&self, hint: Hint) {
        match hint {
            Hint::Events => self.context.event_hints.send_replace(()),
            Hint::Dispatches => {
                let _ = self.supervisor.cast(messages::Message::Hint);
            }
        }
    }
}
