//! Turns notifications into hints. It owns the LISTEN connection and nothing else: while it is down, pools
//! find their work by polling.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::{Context, messages};
use crate::policy::restart;
use crate::store::hints::Hints;
use crate::store::{self, Error, diagnosis};

/// How long a deaf `listen_url` is left alone. It may only have been slow.
const ASK_AGAIN: Duration = Duration::from_secs(600);

pub(super) struct Listener;

/// Connect, and listen until the connection fails.
pub(super) struct Listen {
    failures: u32,
}

type State = (Arc<Context>, ActorRef<messages::Message>);

impl Actor for Listener {
    type Msg = Listen;
    type State = State;
    type Arguments = State;

    async fn pre_start(
        &self,
        myself: ActorRef<Listen>,
        state: State,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Listen { failures: 0 })?;
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<Listen>,
        message: Listen,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let context = &state.0;
        // In transaction mode, LISTEN would succeed, hear nothing, and stay on a connection that others go on to use.
        if context.listen_url.is_none() && context.url.is_pooled() {
            let interval = context.settings.poll_interval;
            tracing::warn!(
                "behind a pooler with no database.listen_url, new work may wait for the next poll ({interval:?})"
            );
            return Ok(());
        }
        let started = Instant::now();
        let Err(error) = listen(state, message.failures > 0).await else {
            tracing::warn!(
                "database.listen_url hears no notifications, as behind a pooler in transaction mode; polling instead"
            );
            myself.send_after(ASK_AGAIN, || Listen { failures: 0 });
            return Ok(());
        };
        let failures = if started.elapsed() > restart::STABLE_AFTER {
            0
        } else {
            message.failures
        };
        if failures.is_multiple_of(30) {
            tracing::warn!("listener: {error}; polling until it is back");
        }
        let failures = failures.saturating_add(1);
        myself.send_after(restart::delay(failures), move || Listen { failures });
        Ok(())
    }
}

/// Ends without an error only if `listen_url` turns out to be deaf.
async fn listen((context, supervisor): &State, was_down: bool) -> Result<(), Error> {
    if let Some(url) = &context.listen_url {
        let mut session = store::connect(url, "listener").await?;
        if session.is_pooled() && !diagnosis::is_heard(&mut session, url).await? {
            return Ok(());
        }
    }
    let mut hints = Hints::listen(
        context.listen_url.as_ref().unwrap_or(&context.url),
        Hints::CHANNEL,
    )
    .await?;
    if context
        .consumers
        .iter()
        .any(|consumer| consumer.interval.is_none())
    {
        hints.also_for_events().await?;
    }
    if was_down {
        tracing::info!("listener: listening again");
    }
    // For whatever was committed while nobody listened.
    context.event_hints.send_replace(());
    let mut is_about_events = false;
    loop {
        match is_about_events {
            true => context.event_hints.send_replace(()),
            false => _ = supervisor.cast(messages::Message::Hint),
        }
        is_about_events = hints.next().await?;
    }
}
