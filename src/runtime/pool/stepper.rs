//! The stepper makes the transitions of a pool's flow runs, many in one transaction.
//!
//! It owns one connection and the requests that wait for it. If it dies, its pool dies too. A
//! transition commits together with the end of its dispatch, so one that is lost is made again.

use std::time::Duration;

use outboxd_contract::{Dispatch, Ending, Report, Verdict};
use ractor::rpc::CallResult;
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};

use super::context::PoolContext;
use super::messages::Step;
use crate::ledger::runs::wake::{self, FlowCache, Transition};
use crate::runtime::messages::{Message as SupervisorMessage, SupervisorRef};
use crate::runtime::panics;
use crate::store::{self, Connection, Link};

/// The wait before another try at a run that is in another worker's transition.
const BUSY_PAUSE: Duration = Duration::from_millis(3);
/// The SQLSTATEs of a lock timeout, a deadlock, a statement timeout and an idle timeout. One slow
/// or locked run is enough to cause any of them.
const SLOW_RUN_STATES: [&str; 4] = ["55P03", "40P01", "57014", "25P03"];

pub(super) struct Stepper;

pub(super) enum Message {
    Transition(Request),
    /// Make the transitions of all requests that have come so far.
    Flush,
}

/// A `flow_run` dispatch, and where to send its verdict.
pub(super) struct Request {
    dispatch: Box<Dispatch>,
    reply: RpcReplyPort<Verdict>,
}

pub(super) struct State {
    supervisor: SupervisorRef,
    link: Link,
    flows: FlowCache,
    /// Whenever there are any, a `Flush` is on its way.
    requests: Vec<Request>,
}

impl Actor for Stepper {
    type Msg = Message;
    type State = State;
    type Arguments = (PoolContext, SupervisorRef);

    async fn pre_start(
        &self,
        _: ActorRef<Message>,
        (pool, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        Ok(State {
            supervisor,
            link: pool.link("stepper"),
            flows: FlowCache::default(),
            requests: Vec::new(),
        })
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        match message {
            Message::Transition(request) => {
                // The `Flush` goes to the back of the mailbox, so every request that is already in
                // the mailbox joins this batch.
                if state.requests.is_empty() {
                    myself.cast(Message::Flush)?;
                }
                state.requests.push(request);
            }
            Message::Flush => {
                Box::pin(state.flush()).await;
                if !state.requests.is_empty() {
                    myself.send_after(BUSY_PAUSE, || Message::Flush);
                }
            }
        }
        Ok(())
    }
}

impl State {
    /// Answers every request, except those whose run is busy. A batch that fails because of one run
    /// is halved until that run is alone, so that the others go through.
    async fn flush(&mut self) {
        // Nobody waits for the answer to an attempt that the pool has abandoned.
        self.requests.retain(|request| !request.reply.is_closed());
        if self.requests.is_empty() {
            return;
        }
        let mut batches = vec![std::mem::take(&mut self.requests)];
        while let Some(mut batch) = batches.pop() {
            match self.make_transitions(&batch).await {
                Ok(transitions) => self.answer(batch, transitions),
                Err(failure) if failure.fault != Fault::Database && batch.len() > 1 => {
                    let second_half = batch.split_off(batch.len() / 2);
                    batches.push(second_half);
                    batches.push(batch);
                }
                Err(failure) => {
                    for request in batch {
                        let verdict = failure.verdict(&request.dispatch);
                        let _ = request.reply.send(verdict);
                    }
                }
            }
        }
    }

    async fn make_transitions(&mut self, batch: &[Request]) -> Result<Vec<Transition>, Failure> {
        let dispatches: Vec<&Dispatch> = batch.iter().map(|request| &*request.dispatch).collect();
        let flows = &mut self.flows;
        let work = async |db: &mut Connection| wake::make_transitions(db, &dispatches, flows).await;
        match panics::catch(self.link.run(work)).await {
            Ok(outcome) => outcome.map_err(|error| Failure::of(&error)),
            Err(panic) => Err(Failure {
                fault: Fault::Run,
                cause: format!("the transition panicked{}", panic.place),
            }),
        }
    }

    fn answer(&mut self, batch: Vec<Request>, transitions: Vec<Transition>) {
        // A transition may have queued the calls of further steps, in any pool.
        if transitions.contains(&Transition::Committed) {
            let _ = self.supervisor.cast(SupervisorMessage::Hint);
        }
        for (request, transition) in batch.into_iter().zip(transitions) {
            let verdict = match transition {
                Transition::Committed => Verdict::Delivered { result: None },
                Transition::LeaseLost => Verdict::retry("the lease was lost"),
                Transition::Busy => {
                    self.requests.push(request);
                    continue;
                }
            };
            let _ = request.reply.send(verdict);
        }
    }
}

/// Why a batch of transitions was rolled back.
struct Failure {
    fault: Fault,
    /// It may quote a payload.
    cause: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    /// The database failed, which is no run's fault.
    Database,
    /// Some run was too slow, had values that the database refused, or caused a panic.
    Run,
    /// This release cannot read some run's flow, history or signal.
    Unreadable,
}

impl Failure {
    fn of(error: &store::Error) -> Self {
        let fault = if matches!(error, store::Error::Schema(_)) {
            Fault::Unreadable
        } else if error.is_about_data() || SLOW_RUN_STATES.contains(&error.sqlstate()) {
            Fault::Run
        } else {
            Fault::Database
        };
        let cause = error.to_string();
        Self { fault, cause }
    }

    fn verdict(&self, dispatch: &Dispatch) -> Verdict {
        let cause = dispatch.conceal(&self.cause);
        let is_start = dispatch.step.is_none();
        match self.fault {
            Fault::Database => Verdict::unavailable(cause),
            // A dispatch that starts a run has few attempts. It must keep them for a later release
            // that can read its flow.
            Fault::Unreadable if is_start => Verdict::unavailable(cause),
            Fault::Unreadable | Fault::Run => Verdict::retry(cause),
        }
    }
}

/// Makes a handler actor's attempt at a `flow_run` dispatch, by asking the stepper.
pub(super) async fn attempt(stepper: &ActorRef<Message>, dispatch: &Dispatch) -> Verdict {
    let request = |reply| {
        let dispatch = Box::new(dispatch.clone());
        Message::Transition(Request { dispatch, reply })
    };
    let Ok(CallResult::Success(verdict)) = stepper.call(request, None).await else {
        return Verdict::unavailable("the pool is stopping");
    };
    if matches!(verdict, Verdict::Delivered { .. }) {
        dispatch.report(Report {
            ending: Ending::Recorded,
            ..Report::default()
        });
    }
    verdict
}
