//! The supervisor's messages. They stand apart so that its children need not import the supervisor.

use std::sync::Arc;

use ractor::{ActorRef, RpcReplyPort};

use super::routes::Route;
use super::searches::Need;
use crate::policy::pool::{DueLanes, Freshness, Wait};

pub(super) type SupervisorRef = ActorRef<Message>;

pub(super) enum Message {
    /// Start a child. `failures` is how often in a row the child in this role has died.
    Start { role: Role, failures: u32 },
    /// There may be new work.
    Hint,
    /// These lanes of a pool have due rows.
    Found {
        pool_index: usize,
        lanes: Vec<DueLanes<Route>>,
        freshness: Freshness,
    },
    /// These pools and destinations were resumed.
    Resumed(Arc<[String]>),
    /// The surveyor should look for due rows.
    Search(Need),
    /// A pool has settled the head of an ordering key.
    HeadFinished,
    /// Have a pool say why the due rows of each of these destinations have not started.
    Explain {
        pool_index: usize,
        destinations: Vec<String>,
        reply: RpcReplyPort<Vec<Wait>>,
    },
    /// Answer with an error if some child keeps dying.
    Health(RpcReplyPort<Result<(), String>>),
    /// Stop claiming, and stop once every row that is held has been settled.
    Drain,
    /// Stop the attempts in flight too, and release their rows.
    Abandon,
}

/// A child's place under the supervisor. A child that is restarted keeps its role.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Listener,
    Finder,
    Surveyor,
    Janitor,
    Watchdog,
    Sequencer,
    Scheduler,
    /// An index into the context's consumers.
    Consumer(usize),
    /// An index into the context's pools.
    Pool(usize),
}
