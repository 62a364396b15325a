//! Calling a program's task handler for one dispatch.

use std::marker::PhantomData;
use std::time::Duration;

use outboxd_contract::{Attempt, Dispatch, Ending, Handler, Report, Verdict, with_causes};
use outboxd_cpu::PARSE_BYTE;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::types::{Cancellation, Task, TaskResult};
use crate::ledger::publish::caused_by;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);

/// Makes the attempts at one task, whose payload is a `T`.
pub(crate) struct Runner<T> {
    pub(super) timeout: Duration,
    /// Cancelled when the worker begins to stop.
    pub(super) stopping: CancellationToken,
    payload: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned + Send + 'static> Runner<T> {
    pub(crate) fn new(timeout: Option<Duration>, stopping: &CancellationToken) -> Self {
        Self {
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            stopping: stopping.clone(),
            payload: PhantomData,
        }
    }

    /// Calls `handler` once, and turns its result into a verdict that quotes no payload.
    pub(super) async fn run<F: Future<Output = TaskResult>>(
        &self,
        dispatch: &Dispatch,
        handler: impl FnOnce(Task<T>) -> F,
    ) -> Verdict {
        let cost = dispatch.data().len() * PARSE_BYTE;
        let payload = match dispatch.compute(cost, read_payload::<T>).await {
            Ok(payload) => payload,
            Err(reason) => return Verdict::rejected(reason),
        };
        let token = self.stopping.child_token();
        let _cancel_at_the_end = token.clone().drop_guard();
        let task = Task {
            payload,
            event: dispatch.event.clone(),
            dispatch_id: dispatch.id,
            idempotency_key: dispatch.message_id(),
            attempt: dispatch.attempt,
            target: dispatch.target.clone(),
            cancellation: Cancellation(token),
        };
        let handling = caused_by(&dispatch.event, dispatch.traceparent.clone(), handler(task));
        let verdict = match tokio::time::timeout(self.timeout, handling).await {
            Ok(Ok(verdict)) => verdict.0,
            Ok(Err(error)) => Verdict::retry(with_causes(&*error)),
            Err(_) => return Verdict::retry(format!("the task took more than {:?}", self.timeout)),
        };
        // The task may have given up only because it was cancelled, so it spends no attempt.
        if self.stopping.is_cancelled() && matches!(verdict, Verdict::Retry { .. }) {
            report_ending(dispatch, Ending::Released);
        }
        if matches!(verdict, Verdict::Delivered { .. }) {
            return verdict;
        }
        let concealing = dispatch.compute(0, move |dispatch| {
            let conceal = |reason: &str| dispatch.conceal(reason);
            verdict.clone().map_reason(conceal)
        });
        concealing.await
    }
}

fn read_payload<T: DeserializeOwned>(dispatch: &Dispatch) -> Result<T, String> {
    let mut json = serde_json::Deserializer::from_str(dispatch.data());
    serde_path_to_error::deserialize(&mut json).map_err(|error| {
        let path = error.path();
        let cause = dispatch.conceal(&error.inner().to_string());
        format!("the payload does not fit the task, at `{path}`: {cause}")
    })
}

/// Tells the pool to end the attempt in this way, whatever its verdict.
pub(super) fn report_ending(dispatch: &Dispatch, ending: Ending) {
    dispatch.report(Report {
        ending,
        ..Report::default()
    });
}

/// The handler of a task that runs outside any transaction.
pub(crate) struct Plain<T, H> {
    pub(crate) runner: Runner<T>,
    pub(crate) handler: H,
}

impl<T, H, F> Handler for Plain<T, H>
where
    T: DeserializeOwned + Send + 'static,
    H: Fn(Task<T>) -> F + Send + Sync + 'static,
    F: Future<Output = TaskResult> + Send + 'static,
{
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.runner.run(dispatch, &self.handler))
    }
}
