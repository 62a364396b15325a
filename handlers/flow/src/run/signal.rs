//! What a step's dispatch or timer tells the run.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Run;
use crate::json::Json;

/// A call's attempts after this many get no record. They are only in `dispatch_attempts`.
const MAX_RECORDED_RETRIES: u32 = 100;

/// What has happened to one step of a run. It is stored as JSON until a transition reads it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// The step's call was delivered, with this result.
    Sent(Json),
    /// The step's call is dead or cancelled, for this reason.
    Failed(String),
    /// An attempt of the step's call has failed, and there will be another.
    #[expect(missing_docs, reason = "each is as in the record RETRY_SCHEDULED")]
    Retrying {
        attempt: u32,
        error: String,
        at: DateTime<Utc>,
    },
    /// The step's call is back in the queue.
    Requeued,
    /// The step's timer has fired. If an event fired it early, this has the event's id and JSON.
    Due(Option<(i64, Json)>),
}

impl Run<'_> {
    /// Takes in a signal for the step `key`. A signal that is out of date records nothing.
    pub fn signal(&mut self, key: &str, signal: Signal) {
        let open_call = self.state.open(key).filter(|open| open.is_call());
        let current_attempt = open_call.map(|call| call.attempt);
        match (signal, current_attempt) {
            (Signal::Due(event), _) => {
                self.fired_timers.insert(key.to_owned(), event);
            }
            (Signal::Sent(output), Some(_)) => self.complete(key, output, None),
            (Signal::Failed(error), Some(_)) => self.fail(key, &error, None),
            (Signal::Retrying { attempt, error, at }, Some(current)) => {
                if (current..=MAX_RECORDED_RETRIES).contains(&attempt) {
                    self.record_retry(key, attempt, &error, at);
                }
            }
            (Signal::Requeued, Some(_)) => {}
            // The call was in flight when the run was cancelled, so it could not be withdrawn then.
            // It is back in the queue, where it can be.
            (Signal::Retrying { .. } | Signal::Requeued, None) => self.withdraw(key),
            (Signal::Sent(_) | Signal::Failed(_), None) => {}
        }
    }
}
