//! The threads that do heavy work.
//!
//! They belong to no runtime, and start when the process first has heavy work. Nothing ever joins
//! them, so a job that is still running does not keep the process from exiting.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;
use tracing::{Dispatch, Span, dispatcher};

use crate::panics::Relay;
use crate::queue::{Owner, Queue};

/// A template's loop can nest a list in itself many thousands of times, and freeing that recurses. The
/// system gives a stack memory only as it is used.
const STACK_BYTES: usize = 256 << 20;

type Job = Box<dyn FnOnce() + Send>;

static STATE: LazyLock<Mutex<State>> = LazyLock::new(|| Mutex::new(State::new()));
static HAS_WORK: Condvar = Condvar::new();

struct State {
    queue: Queue<Job>,
    wanted_threads: usize,
    started_threads: usize,
}

impl State {
    fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let wanted_threads = cores.max(2);
        Self {
            // One destination never has every thread. That leaves a thread for any other
            // destination, and a core for the runtime.
            queue: Queue::new(wanted_threads - 1),
            wanted_threads,
            started_threads: 0,
        }
    }

    /// Starts the threads that are missing, as far as the system allows.
    fn start_threads(&mut self) {
        while self.started_threads < self.wanted_threads {
            let builder = std::thread::Builder::new()
                .name("outboxd-cpu".to_owned())
                .stack_size(STACK_BYTES);
            if builder.spawn(serve).is_err() {
                return;
            }
            self.started_threads += 1;
        }
    }
}

/// Runs `work` on another thread when it is `owner`'s turn, inside the caller's span. A panic in it
/// becomes a panic of the caller.
///
/// If the future is dropped, work that has not begun is skipped. Work that has begun runs to its
/// end, and nobody waits for it.
pub async fn run_heavy<T: Send + 'static>(
    owner: Owner,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    let (reply, outcome) = oneshot::channel();
    let subscriber = dispatcher::get_default(Dispatch::clone);
    let span = Span::current();
    let relay = Relay::for_caller();
    let job = move || {
        if reply.is_closed() {
            return;
        }
        let outcome = dispatcher::with_default(&subscriber, || span.in_scope(|| relay.catch(work)));
        // The caller's span must be able to close as soon as the caller goes on.
        drop(span);
        let _ = reply.send(outcome);
    };
    submit(owner, Box::new(job));
    match outcome.await.expect("every job is run, and replies") {
        Ok(result) => result,
        Err(panic) => panic.resume(),
    }
}

fn submit(owner: Owner, job: Job) {
    let mut state = lock();
    state.start_threads();
    if state.started_threads == 0 {
        // The system refuses every thread. Holding up the runtime is better than doing no work.
        drop(state);
        job();
        return;
    }
    state.queue.push(owner, job);
    HAS_WORK.notify_one();
}

/// The life of a thread.
fn serve() {
    let mut state = lock();
    loop {
        let Some((owner, job)) = state.queue.start() else {
            state = HAS_WORK.wait(state).unwrap_or_else(PoisonError::into_inner);
            continue;
        };
        drop(state);
        // This thread may have passed over a job that another thread can take.
        HAS_WORK.notify_one();
        // A job catches the panics of its work, but dropping an unwanted result can panic too.
        let _ = catch_unwind(AssertUnwindSafe(job));
        state = lock();
        state.queue.finish(owner);
    }
}

fn lock() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}
