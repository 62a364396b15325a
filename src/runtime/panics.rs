//! Catching a handler's panic. The usual hook would print its message, which may quote the payload.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::sync::Once;

use futures_util::FutureExt;

tokio::task_local! {
    /// Set during an attempt: where it panicked.
    static PLACE: Cell<Option<String>>;
}

pub(super) struct Caught {
    pub(super) message: String,
    /// To follow the message; it may be empty.
    pub(super) place: String,
}

pub(super) async fn catch<T>(attempt: impl Future<Output = T>) -> Result<T, Caught> {
    static HOOK: Once = Once::new();
    HOOK.call_once(install_hook);
    let catching = AssertUnwindSafe(attempt).catch_unwind().map(|outcome| {
        outcome.map_err(|panic| {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            let place = PLACE
                .with(Cell::take)
                .map(|place| format!(" (at {place})"))
                .unwrap_or_default();
            Caught {
                message: message.unwrap_or("no message").to_owned(),
                place,
            }
        })
    });
    PLACE.scope(Cell::new(None), catching).await
}

/// Every panic outside an attempt goes to the hook that was there before. So does one that ends the process.
fn install_hook() {
    let previous = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if cfg!(panic = "abort")
            || PLACE
                .try_with(|place| place.set(panic.location().map(ToString::to_string)))
                .is_err()
        {
            return previous(panic);
        }
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            tracing::error!("a handler panicked:\n{backtrace}");
        }
    }));
}
