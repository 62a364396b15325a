//! Runs each lookup that the schedule allows on a thread of its own.

#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Instant;

use tokio::sync::watch;

use crate::Source;
use crate::limits::Limits;
use crate::schedule::{Answer, Schedule};

/// This many threads stay after their lookups, so that most lookups need not start a thread.
const MAX_IDLE: usize = 16;
const STACK_SIZE: usize = 512 * 1024;

type LookUp = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

/// Nothing ever joins these threads, so one that is stuck does not delay the process's exit.
#[derive(Clone)]
pub(crate) struct Threads {
    look_up: Arc<LookUp>,
    state: Arc<Mutex<State>>,
}

struct State {
    schedule: Schedule,
    /// Each idle thread waits for the name that it is to look up next.
    idle: Vec<mpsc::SyncSender<Arc<str>>>,
}

/// A request for the addresses of a name. Dropping it gives up the wait.
pub(crate) struct Request<'a> {
    /// Fields are dropped in order, and the schedule expects this one to be gone first.
    answer: watch::Receiver<Option<Answer>>,
    _leave: LeaveOnDrop<'a>,
}

struct LeaveOnDrop<'a> {
    threads: &'a Threads,
    host: Arc<str>,
}

impl Threads {
    pub(crate) fn new(
        limits: Limits,
        look_up: impl Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static,
    ) -> Self {
        let state = State {
            schedule: Schedule::new(limits),
            idle: Vec::new(),
        };
        Self {
            look_up: Arc::new(look_up),
            state: Arc::new(Mutex::new(state)),
        }
    }

    pub(crate) fn request(&self, host: &str, source: Source) -> Request<'_> {
        let host = Arc::from(host);
        let answer = self.state().schedule.join(&host, source);
        self.start_all_allowed();
        Request {
            answer,
            _leave: LeaveOnDrop {
                threads: self,
                host,
            },
        }
    }

    fn start_all_allowed(&self) {
        loop {
            let mut state = self.state();
            let Some(host) = state.schedule.start_next() else {
                return;
            };
            let idle_thread = state.idle.pop();
            drop(state);

            let is_taken = idle_thread.is_some_and(|idle| idle.send(Arc::clone(&host)).is_ok());
            if !is_taken && let Err(error) = self.spawn(Arc::clone(&host)) {
                let reason = format!("no thread could be started to look up its name: {error}");
                self.state().schedule.fail_to_start(&host, reason);
            }
        }
    }

    fn spawn(&self, host: Arc<str>) -> io::Result<()> {
        let threads = self.clone();
        std::thread::Builder::new()
            .name("name-lookup".to_owned())
            .stack_size(STACK_SIZE)
            .spawn(move || threads.run(host))?;
        Ok(())
    }

    /// The life of one thread.
    fn run(&self, mut host: Arc<str>) {
        loop {
            let started = Instant::now();
            let answer = (self.look_up)(&host).map_err(|error| error.to_string());
            let took = started.elapsed();

            let mut state = self.state();
            state.schedule.finish(&host, answer, took);
            let next_host = state.add_idle_thread();
            drop(state);
            self.start_all_allowed();

            match next_host.and_then(|receiver| receiver.recv().ok()) {
                Some(next) => host = next,
                None => return,
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Returns where the thread's next name will arrive, unless enough threads are idle.
    fn add_idle_thread(&mut self) -> Option<mpsc::Receiver<Arc<str>>> {
        if self.idle.len() >= MAX_IDLE {
            return None;
        }
        // With room for one name, sending never blocks, even if a thread sends to itself.
        let (sender, receiver) = mpsc::sync_channel(1);
        self.idle.push(sender);
        Some(receiver)
    }
}

impl Request<'_> {
    pub(crate) async fn answer(mut self) -> io::Result<Vec<SocketAddr>> {
        let ended = self.answer.wait_for(Option::is_some).await;
        let answer = ended.map_err(io::Error::other)?.clone();
        let addresses = answer.transpose().map_err(io::Error::other)?;
        Ok(addresses.unwrap_or_default())
    }
}

impl Drop for LeaveOnDrop<'_> {
    fn drop(&mut self) {
        self.threads.state().schedule.leave(&self.host);
    }
}
