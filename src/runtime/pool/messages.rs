//! A pool's messages. They stand apart so that its children need not import the pool.

use std::time::Instant;

use outboxd_contract::Verdict;
use ractor::{ActorId, ActorProcessingErr};

use super::job::Job;
use super::plan::Plan;
use super::survey::Survey;
use crate::policy::names::Destination;
use crate::store::limits::UsageReport;

pub(super) type Step = Result<(), ActorProcessingErr>;

pub(in crate::runtime) enum Message {
    Hint,
    Tick,
    Surveyed(Survey),
    Claimed {
        plan: Plan,
        jobs: Vec<Job>,
    },
    Granted {
        slots: Vec<(UsageReport, usize)>,
        until: Instant,
    },
    /// The claimer's request failed.
    Unanswered,
    Attempted {
        handler: ActorId,
        verdict: Verdict,
        trace_id: Option<opentelemetry::trace::TraceId>,
        report: Option<Box<outboxd_contract::Report>>,
    },
    Recorded(Recorded),
    Drain,
    Abandon,
}

pub(in crate::runtime) struct Recorded {
    pub(super) count: usize,
    pub(super) has_requeued: bool,
    pub(super) has_ordered: bool,
    pub(super) has_steps: bool,
    /// A destination for each `Gone` that was written.
    pub(super) disabled: Vec<Destination>,
}
