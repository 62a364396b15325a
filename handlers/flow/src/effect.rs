//! What a transition asks the database to do, beside appending its records.

use chrono::{DateTime, Utc};

use crate::json::Json;

/// Something to do for one step, in the transaction that appends the transition's records. The
/// caller must carry out all withdrawals before the other effects.
#[derive(Debug, PartialEq)]
pub enum Effect<'a> {
    /// Queue the step's dispatch. If the step has a dead dispatch, queue that one again.
    Call(Call<'a>),
    /// Send [`crate::Signal::Due`] at this time. A timer with no time fires only for an event.
    Timer(Option<DateTime<Utc>>),
    /// Fire the step's timer early if a matching event is published.
    Wait(Wait<'a>),
    /// Take back the step's timer, wait or dispatch. A dispatch in flight runs to its end.
    Withdraw,
}

/// The dispatch that makes a step's call.
#[derive(Debug, PartialEq)]
pub struct Call<'a> {
    /// The dispatch's `dispatch_type`.
    pub dispatch_type: &'a str,
    /// The dispatch's `target`.
    pub target: &'a serde_json::Value,
    /// The keys of the step's `retry`.
    pub retry: Option<&'a serde_json::Value>,
    /// The step's `body`, filled in. Without one, the event's payload is sent.
    pub body: Option<Json>,
    /// What the step's templates see beside the event, as a JSON object. Only a mail needs this,
    /// because its templates are filled in as it is sent.
    pub variables: Option<String>,
}

/// The event that a step waits for.
#[derive(Debug, PartialEq)]
pub struct Wait<'a> {
    /// The event must have one of these types.
    pub event_types: &'a [String],
    /// The places in the event to compare. See [`crate::definition::WaitFor::paths`].
    pub paths: &'a [Vec<String>],
    /// A list with the value that each path must have.
    pub values: Json,
    /// Events after this time do not count.
    pub until: Option<DateTime<Utc>>,
    /// The ids of the events that have ended earlier waits of the run. They do not count either.
    pub taken: Vec<i64>,
}
