//! An actor's one timer.

use std::time::Instant;

use ractor::ActorRef;
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
pub(super) struct Alarm(Option<Timer>);

struct Timer {
    at: Instant,
    /// Dropping this handle cancels the timer.
    _task: AbortOnDropHandle<()>,
}

impl Alarm {
    /// Sends `message` to `actor` at `at`, unless the alarm is already set for that time or sooner.
    pub(super) fn set<M: ractor::Message>(&mut self, at: Instant, actor: &ActorRef<M>, message: M) {
        if self.0.as_ref().is_some_and(|timer| timer.at <= at) {
            return;
        }
        let actor = actor.clone();
        let task = tokio::spawn(async move {
            // Tokio would round even a time that has passed up to its next millisecond.
            if at > Instant::now() {
                tokio::time::sleep_until(at.into()).await;
            }
            let _ = actor.cast(message);
        });
        self.0 = Some(Timer {
            at,
            _task: AbortOnDropHandle::new(task),
        });
    }

    /// The actor must call this when the alarm's message arrives, or no later time can be set.
    pub(super) fn clear(&mut self) {
        self.0 = None;
    }
}
