//! Noticing that a database's address leads to another server than before.
//!
//! After a switchover, the old primary may stay up and keep its connections. Those that only read
//! would never fail, and would never see new work. So each connection belongs to a *generation*, and
//! is replaced once any other connection has shown that the generation is over.

use chrono::{DateTime, Utc};
use tokio::sync::watch;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Generation(u64);

/// What all connections to one address know together.
#[derive(Default)]
pub(crate) struct CurrentServer(watch::Sender<State>);

#[derive(Default)]
struct State {
    generation: Generation,
    /// A server is told from another by the time at which it started.
    started_at: Option<DateTime<Utc>>,
}

impl CurrentServer {
    pub(crate) fn generation(&self) -> Generation {
        self.0.borrow().generation
    }

    /// A new connection has reached the primary that started at this time. Returns its generation.
    pub(crate) fn reached(&self, started_at: DateTime<Utc>) -> Generation {
        let mut generation = Generation::default();
        self.0.send_if_modified(|state| {
            let earlier = state.started_at.replace(started_at);
            let has_moved = earlier.is_some_and(|earlier| earlier != started_at);
            state.generation.0 += u64::from(has_moved);
            generation = state.generation;
            has_moved
        });
        generation
    }

    /// A connection of this generation has found that its server is read-only now.
    pub(crate) fn demoted(&self, generation: Generation) {
        self.0.send_if_modified(|state| {
            let is_current = state.generation == generation;
            state.generation.0 += u64::from(is_current);
            is_current
        });
    }

    /// Waits until this generation is over.
    pub(crate) async fn end_of(&self, generation: Generation) {
        let mut states = self.0.subscribe();
        let _ = states.wait_for(|now| now.generation != generation).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_generation_ends_once_when_its_server_is_demoted_or_another_is_reached() {
        let server = CurrentServer::default();
        let [old, new] = [1, 2].map(|second| DateTime::from_timestamp(second, 0).unwrap());
        let first = server.reached(old);
        assert_eq!(server.reached(old), first);

        server.demoted(first);
        let second = server.generation();
        assert_ne!(second, first);
        server.demoted(first);
        assert_eq!(server.generation(), second);
        assert_ne!(server.reached(new), second);
    }
}
