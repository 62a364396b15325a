//! What a task handler is given, and what it returns.

use outboxd_contract::Event;
use tokio_util::sync::CancellationToken;

use super::verdict::Verdict;

/// What a task handler returns. An error is a [retry](crate::Verdict::retry) with the error's text,
/// so `?` does the usual thing.
pub type TaskResult = Result<Verdict, Box<dyn std::error::Error + Send + Sync>>;

/// One attempt at a task.
#[non_exhaustive]
pub struct Task<T> {
    /// The event's payload, or the result of the subscription's `map`.
    pub payload: T,
    /// The event, with its JSON columns as text.
    pub event: Event,
    /// `outbox_dispatches.id`.
    pub dispatch_id: i64,
    /// A key by which another system can drop repeats. It is globally unique, and the same on every
    /// attempt.
    pub idempotency_key: String,
    /// The number of this attempt, counted from 1.
    pub attempt: u32,
    /// The dispatch's `target`, as JSON text.
    pub target: String,
    /// Tells the task to stop.
    pub cancellation: Cancellation,
}

impl<T> Task<T> {
    /// Makes a task for a handler's unit tests. It is a first attempt, has an empty event, and is
    /// never cancelled.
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

/// Fires when the worker begins to stop. It also fires when the attempt has ended for any reason,
/// such as its timeout.
///
/// If a task returns an error or a retry while the worker is stopping, its dispatch goes to another
/// worker and spends no attempt. A task that ignores the cancellation is dropped at the end of
/// `worker.shutdown_grace`.
#[derive(Debug, Clone)]
pub struct Cancellation(pub(super) CancellationToken);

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
