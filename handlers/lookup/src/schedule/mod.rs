//! Decides which lookups may start. It starts no thread, and reads no clock.
//!
//! All requests for a name share one lookup. A lookup is queued until the [`Limits`] have room for
//! it, which is usually at once, and then runs until the system's resolver returns.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::Source;
use crate::history::{History, Standing};
use crate::limits::Limits;

/// The addresses of a name, or why there are none.
pub(crate) type Answer = Result<Vec<SocketAddr>, String>;

pub(crate) struct Schedule {
    limits: Limits,
    /// A lower limit on running lookups, if the system has refused a thread. It holds until no
    /// lookup is running.
    system_limit: Option<usize>,
    history: History,
    /// The lookups that are queued or running, by host name.
    lookups: HashMap<Arc<str>, Lookup>,
    answering: Class,
    unknown: Class,
    hanging: Class,
    /// How many running lookups have no request that waits for them.
    abandoned: usize,
    /// How many requests there have been. The count numbers each of them.
    requests: u64,
}

/// The lookups of one [`Standing`].
#[derive(Default)]
struct Class {
    /// Host names, by the number of the latest request for each.
    queue: BTreeMap<u64, Arc<str>>,
    running: usize,
}

struct Lookup {
    standing: Standing,
    stage: Stage,
    /// Each request that waits has a receiver.
    answer: watch::Sender<Option<Answer>>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// `place` is its key in the queue of its class.
    Queued {
        place: u64,
    },
    Running,
    /// It is still running, but all of its requests have left.
    Abandoned,
}

impl Schedule {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            limits,
            system_limit: None,
            history: History::default(),
            lookups: HashMap::new(),
            answering: Class::default(),
            unknown: Class::default(),
            hanging: Class::default(),
            abandoned: 0,
            requests: 0,
        }
    }

    /// Adds a request to the lookup of `host`, which is queued if there is none. The receiver
    /// holds `None` until that lookup has ended.
    pub(crate) fn join(
        &mut self,
        host: &Arc<str>,
        source: Source,
    ) -> watch::Receiver<Option<Answer>> {
        self.requests += 1;
        let place = self.requests;
        let standing = self.history.get(host).unwrap_or(match source {
            Source::Configuration => Standing::Answering,
            Source::Outside => Standing::Unknown,
        });
        let mut lookup = self.lookups.remove(host).unwrap_or_else(|| Lookup {
            standing,
            stage: Stage::Queued { place },
            answer: watch::Sender::new(None),
        });
        match lookup.stage {
            Stage::Queued { place: old_place } => {
                self.class(lookup.standing).queue.remove(&old_place);
                lookup.standing = lookup.standing.min(standing);
                lookup.stage = Stage::Queued { place };
                let queue = &mut self.class(lookup.standing).queue;
                queue.insert(place, Arc::clone(host));
            }
            Stage::Running => {}
            Stage::Abandoned => {
                self.abandoned -= 1;
                lookup.stage = Stage::Running;
            }
        }
        let receiver = lookup.answer.subscribe();
        self.lookups.insert(Arc::clone(host), lookup);
        receiver
    }

    /// Notes that a request for `host` has dropped its receiver.
    pub(crate) fn leave(&mut self, host: &str) {
        let Some(lookup) = self.lookups.get_mut(host) else {
            return;
        };
        if lookup.answer.receiver_count() > 0 {
            return;
        }
        match lookup.stage {
            Stage::Queued { place } => {
                let standing = lookup.standing;
                self.lookups.remove(host);
                self.class(standing).queue.remove(&place);
            }
            Stage::Running => {
                lookup.stage = Stage::Abandoned;
                self.abandoned += 1;
            }
            Stage::Abandoned => {}
        }
    }

    /// Returns a name whose lookup may start, and counts that lookup as running.
    ///
    /// Within a class, the latest request goes first. If there are more requests than can be
    /// served, serving them in order would make each wait until it is about to time out.
    pub(crate) fn start_next(&mut self) -> Option<Arc<str>> {
        for standing in [Standing::Answering, Standing::Unknown, Standing::Hanging] {
            if !self.has_room_for(standing) {
                continue;
            }
            let class = self.class(standing);
            let Some((_place, host)) = class.queue.pop_last() else {
                continue;
            };
            class.running += 1;
            if let Some(lookup) = self.lookups.get_mut(&host) {
                lookup.stage = Stage::Running;
            }
            return Some(host);
        }
        None
    }

    /// Ends the running lookup of `host`, which took the system's resolver `took`.
    pub(crate) fn finish(&mut self, host: &str, answer: Answer, took: Duration) {
        let standing = Standing::after(took, answer.is_ok());
        self.history.set(host, standing);
        self.end(host, answer);
    }

    /// Ends a lookup for which the system has refused a thread. The limit drops well below the
    /// threads that are running, so that the reserve and the rest of the process get some back.
    pub(crate) fn fail_to_start(&mut self, host: &str, reason: String) {
        self.system_limit = Some((self.running() * 3).div_ceil(4));
        self.end(host, Err(reason));
    }

    fn end(&mut self, host: &str, answer: Answer) {
        let Some(lookup) = self.lookups.remove(host) else {
            return;
        };
        self.class(lookup.standing).running -= 1;
        if let Stage::Abandoned = lookup.stage {
            self.abandoned -= 1;
        }
        if self.running() == 0 {
            self.system_limit = None;
        }
        lookup.answer.send_replace(Some(answer));
    }

    fn has_room_for(&self, standing: Standing) -> bool {
        let limits = &self.limits;
        let max_running = self.system_limit.unwrap_or(limits.running);
        let has_room = self.running() < max_running && self.abandoned < limits.abandoned;
        match standing {
            Standing::Answering => has_room || self.answering.running < limits.reserve,
            Standing::Unknown => has_room,
            Standing::Hanging => {
                let max_hanging = limits.hanging.min(max_running.div_ceil(4));
                has_room && self.hanging.running < max_hanging
            }
        }
    }

    fn running(&self) -> usize {
        self.answering.running + self.unknown.running + self.hanging.running
    }

    fn class(&mut self, standing: Standing) -> &mut Class {
        match standing {
            Standing::Answering => &mut self.answering,
            Standing::Unknown => &mut self.unknown,
            Standing::Hanging => &mut self.hanging,
        }
    }
}
