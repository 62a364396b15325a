//! A program's own handlers.

mod transaction;
pub(crate) mod verdict;

use std::marker::PhantomData;
use std::time::Duration;

use outboxd_contract::{Attempt, Dispatch, Ending, Event, Handler, Report, Verdict, with_causes};
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;
pub(crate) use transaction::InTransaction;

use crate::ledger::publish::caused_by;

/// What a task handler returns. An error is a [retry](crate::Verdict::retry) with the error's text, so `?` does the usual thing.
pub type TaskResult = Result<verdict::Verdict, Box<dyn std::error::Error + Send + Sync>>;

/// One attempt at a task.
#[non_exhaustive]
pub struct Task<T> {
    /// The event's payload, or the result of the subscription's `map`.
    pub payload: T,
    /// The event, with its JSON columns as text.
    pub event: Event,
    /// `outbox_dispatches.id`.
    pub dispatch_id: i64,
    /// Globally unique, and the same on every attempt: the key by which another system can drop repeats.
    pub idempotency_key: String,
    /// Counts from 1.
    pub attempt: u32,
    /// The dispatch's `target`, as JSON text.
    pub target: String,
    /// Tells the task to stop.
    pub cancellation: Cancellation,
}

impl<T> Task<T> {
    /// A first attempt with an empty event, which is never cancelled: for a handler's unit tests.
    pub fn new(payload: T) -> Self {
        Self {
            payload,
            event: Event::default(),
            dispatch_id: 0,
            idempotency_key: String::new(),
            attempt: 1,
            target: "{}".to_owned(),
            cancellation: Cancellation(CancellationToken::new()),
        }
    }
}

/// Fires when the worker begins to stop, and when the attempt has ended for any reason, such as its timeout.
///
/// A task that then returns an error or a retry is handed to another worker, and spends no attempt. One that
/// takes no notice is dropped at the end of `worker.shutdown_grace`.
#[derive(Debug, Clone)]
pub struct Cancellation(CancellationToken);

impl Cancellation {
    /// Completes once it has fired.
    pub async fn cancelled(&self) {
        self.0.cancelled().await;
    }

    /// Whether it has fired.
    pub fn is_cancelled(&self) -> bool {
        self.0.is_cancelled()
    }
}

/// What every attempt at one task runs under.
pub(crate) struct Terms<T> {
    timeout: Duration,
    stopping: CancellationToken,
    payload: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Terms<T> {
    pub(crate) fn new(timeout: Option<Duration>, stopping: &CancellationToken) -> Self {
        const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);
        Self {
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            stopping: stopping.clone(),
            payload: PhantomData,
        }
    }

    async fn run<F: Future<Output = TaskResult>>(
        &self,
        dispatch: &Dispatch,
        handler: impl FnOnce(Task<T>) -> F,
    ) -> Verdict {
        let payload = match serde_path_to_error::deserialize(
            &mut serde_json::Deserializer::from_str(dispatch.data()),
        ) {
            Ok(payload) => payload,
            Err(error) => {
                let cause = dispatch.conceal(&error.inner().to_string());
                return Verdict::rejected(format!(
                    "the payload does not fit the task, at `{}`: {cause}",
                    error.path()
                ));
            }
        };
        let token = self.stopping.child_token();
        let _fires_at_the_end = token.clone().drop_guard();
        let task = Task {
            payload,
            event: dispatch.event.clone(),
            dispatch_id: dispatch.id,
            idempotency_key: dispatch.message_id(),
            attempt: dispatch.attempt,
            target: dispatch.target.clone(),
            cancellation: Cancellation(token),
        };
        let verdict = match tokio::time::timeout(
            self.timeout,
            caused_by(&dispatch.event, dispatch.traceparent.clone(), handler(task)),
        )
        .await
        {
            Ok(Ok(verdict)) => verdict.0,
            Ok(Err(error)) => Verdict::retry(with_causes(&*error)),
            Err(_) => return Verdict::retry(format!("the task took more than {:?}", self.timeout)),
        };
        if self.stopping.is_cancelled() && matches!(verdict, Verdict::Retry { .. }) {
            end(dispatch, Ending::Released);
        }
        verdict.map_reason(|reason| dispatch.conceal(reason))
    }
}

fn end(dispatch: &Dispatch, ending: Ending) {
    dispatch.report(Report {
        ending,
        ..Report::default()
    });
}

pub(crate) struct Plain<T, H> {
    pub(crate) terms: Terms<T>,
    pub(crate) handler: H,
}

impl<T, H, F> Handler for Plain<T, H>
where
    T: DeserializeOwned + Send + 'static,
    H: Fn(Task<T>) -> F + Send + Sync + 'static,
    F: Future<Output = TaskResult> + Send + 'static,
{
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.terms.run(dispatch, &self.handler))
    }
}
