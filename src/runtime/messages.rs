//! The supervisor's messages. They stand apart so that its children need not import the supervisor.

use ractor::RpcReplyPort;

pub(super) enum Message {
    Start {
        role: Role,
        failures: u32,
    },
    /// There may be new work.
    Hint,
    /// A pool has settled the head of an ordering key.
    HeadFinished,
    Health(RpcReplyPort<Result<(), String>>),
    /// Stop claiming, and stop once all that is held is settled.
    Drain,
    /// Stop the attempts in flight too, and release their rows.
    Abandon,
}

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
