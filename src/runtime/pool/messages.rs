//! A pool's messages. They stand apart so that its children need not import the pool.

use std::sync::Arc;

use opentelemetry::trace::TraceId;
use outboxd_contract::{Report, Verdict};
use ractor::{ActorId, ActorProcessingErr, RpcReplyPort};

use super::job::Delivery;
use crate::policy::names::Destination;
use crate::policy::pool::{DueLanes, Freshness, Grant, LaneAnswer, Wait};
use crate::runtime::routes::Route;

/// The result of handling a message. An error stops the actor.
pub(super) type Step = Result<(), ActorProcessingErr>;

pub(in crate::runtime) enum Message {
    /// These lanes have due rows.
    Found(Vec<DueLanes<Route>>, Freshness),
    /// These pools and destinations were resumed.
    Resumed(Arc<[String]>),
    /// The alarm has rung.
    Tick,
    /// The claimer has an answer for each lane of the last plan.
    Claimed(Vec<LaneAnswer<Delivery>>),
    /// The claimer could not carry out the last plan.
    ClaimFailed,
    /// The reporter has a grant for each destination of the last report, or none if that failed.
    Granted(Vec<Grant>),
    /// This handler has finished its attempt.
    Attempted(ActorId, AttemptResult),
    /// The recorder has written a batch.
    Recorded(Recorded),
    /// Say why the due rows of each of these destinations have not started.
    Explain(Vec<String>, RpcReplyPort<Vec<Wait>>),
    /// Stop claiming, and stop once every row that is held has been settled.
    Drain,
    /// Stop the attempts in flight too, and release their rows.
    Abandon,
}

pub(in crate::runtime) struct AttemptResult {
    pub(super) verdict: Verdict,
    pub(super) trace_id: Option<TraceId>,
    /// What the handler has to say besides its verdict.
    pub(super) report: Option<Box<Report>>,
}

/// What was in a batch of outcomes that has been written.
pub(in crate::runtime) struct Recorded {
    pub(super) count: usize,
    /// Some row is back in the queue.
    pub(super) has_requeued: bool,
    /// Some row was the head of an ordering key.
    pub(super) has_ordered: bool,
    /// Some row was a flow's step, so its run has a new signal.
    pub(super) has_steps: bool,
    /// Some row was a suspect, so the worker may now claim another.
    pub(super) has_suspect: bool,
    /// The destination of each `Gone` outcome. A destination may appear more than once.
    pub(super) disabled: Vec<Destination>,
}
