//! A pool's messages. They stand apart so that its children need not import the pool.

use opentelemetry::trace::TraceId;
use outboxd_contract::{Report, Verdict};
use ractor::{ActorId, ActorProcessingErr};

use super::plan::ClaimAnswer;
use super::queue::FleetShare;
use super::survey::Survey;
use crate::policy::names::Destination;
use crate::store::limits::UsageReport;

/// The result of handling a message. An error stops the actor.
pub(super) type Step = Result<(), ActorProcessingErr>;

pub(in crate::runtime) enum Message {
    /// There may be new work.
    Hint,
    /// The alarm has rung.
    Tick,
    /// The claimer has answered a survey.
    Surveyed(Survey),
    /// The claimer has answered a claim.
    Claimed(ClaimAnswer),
    /// The claimer has answered a report.
    Granted(Grants),
    /// The claimer's request to the database has failed.
    RequestFailed,
    /// This handler has finished its attempt.
    Attempted(ActorId, AttemptResult),
    /// The recorder has written a batch.
    Recorded(Recorded),
    /// Stop claiming, and stop once every row that is held has been settled.
    Drain,
    /// Stop the attempts in flight too, and release their rows.
    Abandon,
}

/// Each report that was sent, with the share that was granted for it.
pub(super) type Grants = Vec<(UsageReport, FleetShare)>;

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
    /// The destination of each `Gone` outcome. A destination may appear more than once.
    pub(super) disabled: Vec<Destination>,
}
