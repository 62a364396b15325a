//! Taking in news of due rows, and of destinations that were stopped or resumed.

use std::sync::Arc;
use std::time::Instant;

use super::lanes::{Position, Tenant};
use super::queue::{Precedence, Queue};
use super::standing::Standing;
use super::{QueueId, Route, Schedule};

/// Lanes of one destination that have due rows, each with the place of its first.
pub(crate) struct DueLanes<R> {
    pub(crate) route: Arc<R>,
    pub(crate) lanes: Vec<(Tenant, Position)>,
}

/// How some lanes came to light.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Their rows have only just become due.
    JustDue,
    /// They are part of a backlog, or of a great many rows that became due together.
    Backlog,
}

impl<R: Route, W> Schedule<R, W> {
    /// Takes in lanes that were found together.
    ///
    /// Nothing tells an untried destination that will answer from one that will hang. But those that
    /// hang in their thousands come as a backlog or in a crowd, whereas everyday traffic comes a few
    /// events at a time. So those few go ahead, as newcomers.
    pub(crate) fn found(&mut self, found: Vec<DueLanes<R>>, freshness: Freshness, now: Instant) {
        let mut changed = Vec::with_capacity(found.len());
        for DueLanes { route, lanes } in found {
            let id = self.id_for(route);
            let queue = self.queue(id);
            changed.push((id, may_be_newcomer(queue)));
            for (tenant, from) in lanes {
                queue.lanes.add(tenant, from);
            }
            queue.has_news = true;
        }

        let candidates = changed.iter().filter(|(_, may_be)| *may_be).count();
        let are_newcomers = freshness == Freshness::JustDue && !self.load().is_crowd(candidates);
        for (id, may_be) in changed {
            if are_newcomers && may_be {
                self.queue(id).precedence = Precedence::Newcomer;
            }
            self.refile(id, now);
        }
    }

    /// An operator has resumed the destination, which ends any break that it asked for.
    pub(crate) fn resumed(&mut self, destination: &str, now: Instant) {
        let Some(&id) = self.ids.get(destination) else {
            return;
        };
        let queue = self.queue(id);
        queue.has_news = true;
        queue.end_break(now);
        self.refile(id, now);
    }

    /// A `Gone` verdict has been written. From here on it is the database that stops claims.
    pub(crate) fn recorded_gone(&mut self, destination: &str, now: Instant) {
        let Some(&id) = self.ids.get(destination) else {
            return;
        };
        let queue = self.queue(id);
        queue.unrecorded_gone = queue.unrecorded_gone.saturating_sub(1);
        self.refile(id, now);
    }

    fn id_for(&mut self, route: Arc<R>) -> QueueId {
        if let Some(id) = self.ids.get(route.destination()) {
            return *id;
        }
        let id = QueueId(self.next_number());
        self.ids.insert(route.destination().clone(), id);
        self.queues.insert(id, Box::new(Queue::new(route, id.0)));
        self.capacity.destinations = self.capacity.destinations.max(self.queues.len());
        id
    }
}

/// An unproven destination that is already in line stays there. If every new row let it go ahead, a
/// crowd that hangs would soon have taken the room of the newcomers too.
fn may_be_newcomer<R: Route, W>(queue: &Queue<R, W>) -> bool {
    let is_fit = match queue.standing() {
        Standing::Answering => true,
        Standing::Unproven => !queue.has_backlog() && !queue.record.is_hanging(),
        Standing::Failing | Standing::Hanging => false,
    };
    is_fit && queue.held() == 0 && queue.precedence != Precedence::HasWaited
}
