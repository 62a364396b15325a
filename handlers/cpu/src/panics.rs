//! Catching a handler's panic. The usual hook would print the panic's message, which may quote the
//! payload.

use std::any::Any;
use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, PanicHookInfo, catch_unwind, resume_unwind};
use std::sync::Once;

use futures_util::FutureExt;

tokio::task_local! {
    /// It exists only during an attempt. The hook stores in it where the attempt panicked.
    static PLACE: Cell<Option<String>>;
}

/// A panic that was caught.
pub struct Caught {
    /// It may quote the payload.
    pub message: String,
    /// Text to follow the message, such as ` (at src/main.rs:1:1)`. It may be empty.
    pub place: String,
}

/// Runs `attempt`, and returns a panic in it as an error, without printing it.
pub async fn catch<T>(attempt: impl Future<Output = T>) -> Result<T, Caught> {
    static HOOK: Once = Once::new();
    HOOK.call_once(install_hook);
    let catching = AssertUnwindSafe(attempt).catch_unwind();
    let described = catching.map(|outcome| outcome.map_err(describe));
    PLACE.scope(Cell::new(None), described).await
}

/// Brings a panic from the thread that works for a caller back to that caller.
pub(crate) struct Relay {
    /// Whether the caller is inside [`catch`], so that the panic must not be printed.
    is_in_attempt: bool,
}

/// A panic on its way to the caller.
pub(crate) struct Relayed {
    panic: Box<dyn Any + Send>,
    place: Option<String>,
}

impl Relay {
    pub(crate) fn for_caller() -> Self {
        Self {
            is_in_attempt: PLACE.try_with(|_| ()).is_ok(),
        }
    }

    /// Runs `work`, on the other thread.
    pub(crate) fn catch<T>(self, work: impl FnOnce() -> T) -> Result<T, Relayed> {
        let catching = || {
            catch_unwind(AssertUnwindSafe(work)).map_err(|panic| Relayed {
                panic,
                place: PLACE.try_with(Cell::take).unwrap_or_default(),
            })
        };
        if self.is_in_attempt {
            PLACE.sync_scope(Cell::new(None), catching)
        } else {
            catching()
        }
    }
}

impl Relayed {
    /// Goes on with the panic, as if it had happened in the caller.
    pub(crate) fn resume(self) -> ! {
        let _ = PLACE.try_with(|place| place.set(self.place));
        resume_unwind(self.panic)
    }
}

/// It must be called within the scope of `PLACE`.
fn describe(panic: Box<dyn Any + Send>) -> Caught {
    let message = if let Some(text) = panic.downcast_ref::<String>() {
        text.as_str()
    } else if let Some(text) = panic.downcast_ref::<&str>() {
        text
    } else {
        "no message"
    };
    let place = match PLACE.with(Cell::take) {
        Some(place) => format!(" (at {place})"),
        None => String::new(),
    };
    Caught {
        message: message.to_owned(),
        place,
    }
}

/// The hook that was there before still gets every panic outside an attempt. If panics abort the
/// process, nothing can catch them, so that hook gets them all.
fn install_hook() {
    let previous = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if cfg!(panic = "abort") || !store_place(panic) {
            previous(panic);
            return;
        }
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            tracing::error!("a handler panicked:\n{backtrace}");
        }
    }));
}

/// Stores where the panic happened. Returns `false` if it happened outside an attempt.
fn store_place(panic: &PanicHookInfo<'_>) -> bool {
    let location = panic.location().map(ToString::to_string);
    PLACE.try_with(|place| place.set(location)).is_ok()
}
