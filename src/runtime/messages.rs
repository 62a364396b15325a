//! The supervisor's messages. They stand apart so that its children need not import the supervisor.

use ractor::{ActorRef, RpcReplyPort};

pub(super) type SupervisorRef = ActorRef<Message>;

pub(super) enum Message {
    /// Start a child. `failures` is how often in a row the child in this role has died.
    Start { role: Role, failures: u32 },
    /// There may be new work.
    Hint,
    /// A pool has settled the head of an ordering key.
    HeadFinished,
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
    Janitor,
    Sequencer,
    Scheduler,
    /// An index into the context's consumers.
    Consumer(usize),
    /// An index into the context's pools.
    Pool(usize),
}
