//! An actor's one timer.

use std::time::Instant;

use ractor::ActorRef;
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
pub(super) struct Alarm(Option<(Instant, AbortOnDropHandle<()>)>);

impl Alarm {
    /// Sends `message` at `at`, unless the alarm is set to ring sooner.
    pub(super) fn set<M: ractor::Message>(&mut self, at: Instant, actor: &ActorRef<M>, message: M) {
        if self.0.as_ref().is_none_or(|(set_for, _)| at < *set_for) {
            let actor = actor.clone();
            let ring = tokio::spawn(async move {
                // The timer wheel would round a time that has passed up to its next millisecond.
                if at > Instant::now() {
                    tokio::time::sleep_until(at.into()).await;
                }
                let _ = actor.cast(message);
            });
            self.0 = Some((at, AbortOnDropHandle::new(ring)));
        }
    }

    /// To be called when its message arrives.
    pub(super) fn clear(&mut self) {
        self.0 = None;
    }
}
