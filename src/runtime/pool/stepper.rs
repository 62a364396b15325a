//! The stepper makes the transitions of a pool's flow runs, many in one transaction.
//!
//! It owns one connection and the requests that wait for it. If it dies, its pool dies too. A
//! transition commits together with the end of its dispatch, so one that is lost is made again.
//!
//! A run that takes long to work out would hold up its whole batch. The stepper passes such a run
//! to its child, the *heavy stepper*, which has another connection and takes one run at a time.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use outboxd_contract::{Dispatch, Ending, Report, Verdict};
use ractor::rpc::CallResult;
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};

use super::context::PoolContext;
use super::messages::Step;
use crate::config::DatabaseUrl;
use crate::ledger::runs::wake::{self, FlowCache, Outcome, Transition, Weight};
use crate::runtime::messages::{Message as SupervisorMessage, SupervisorRef};
use crate::runtime::panics;
use crate::store::{self, Connection, Link};

/// When this many runs are known to be heavy, they are all forgotten.
const MAX_HEAVY_RUNS: usize = 4096;
/// The wait before another try at a run that is in another worker's transition.
const BUSY_PAUSE: Duration = Duration::from_millis(3);
/// The SQLSTATEs of a lock timeout, a deadlock, a statement timeout and an idle timeout. One slow
/// or locked run is enough to cause any of them.
const SLOW_RUN_STATES: [&str; 4] = ["55P03", "40P01", "57014", "25P03"];

pub(super) struct Stepper;

struct HeavyStepper;

pub(super) enum Message {
    Transition(Request),
    /// Make the transitions of the next batch of requests.
    Flush,
}

/// A `flow_run` dispatch, and where to send its verdict.
pub(super) struct Request {
    dispatch: Arc<Dispatch>,
    reply: RpcReplyPort<Result<Verdict, Failure>>,
}

impl Request {
    fn run_id(&self) -> i64 {
        match &self.dispatch.step {
            Some(step) => step.run_id,
            // A new run gets the id of the dispatch that starts it.
            None => self.dispatch.id,
        }
    }
}

pub(super) struct State {
    supervisor: SupervisorRef,
    url: DatabaseUrl,
    link: Link,
    flows: FlowCache,
    /// Whenever there are any, a `Flush` is on its way.
    requests: Vec<Request>,
    /// `None` in the heavy stepper itself.
    heavy_stepper: Option<ActorRef<Message>>,
    /// The runs that have had a heavy transition, and whose requests are passed on untried.
    heavy_runs: HashSet<i64>,
}

impl Actor for Stepper {
    type Msg = Message;
    type State = State;
    type Arguments = (PoolContext, SupervisorRef);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (pool, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        let for_child = State::new(&pool, "heavy stepper", supervisor.clone(), None);
        let (child, _) = myself.spawn_linked(None, HeavyStepper, for_child).await?;
        Ok(State::new(&pool, "stepper", supervisor, Some(child)))
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        state.handle(&myself, message).await
    }
}

impl Actor for HeavyStepper {
    type Msg = Message;
    type State = State;
    type Arguments = State;

    async fn pre_start(
        &self,
        _: ActorRef<Message>,
        state: State,
    ) -> Result<State, ActorProcessingErr> {
        Ok(state)
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        state.handle(&myself, message).await
    }
}

impl State {
    fn new(
        pool: &PoolContext,
        name: &str,
        supervisor: SupervisorRef,
        heavy_stepper: Option<ActorRef<Message>>,
    ) -> Self {
        Self {
            supervisor,
            url: pool.worker.url.clone(),
            link: pool.link(name),
            flows: FlowCache::default(),
            requests: Vec::new(),
            heavy_stepper,
            heavy_runs: HashSet::new(),
        }
    }

    fn weight(&self) -> Weight {
        match self.heavy_stepper {
            Some(_) => Weight::Light,
            None => Weight::Heavy,
        }
    }

    async fn handle(&mut self, myself: &ActorRef<Message>, message: Message) -> Step {
        match message {
            Message::Transition(request) => {
                // The `Flush` goes to the back of the mailbox, so every request that is already in
                // the mailbox can join this batch.
                if self.requests.is_empty() {
                    myself.cast(Message::Flush)?;
                }
                self.requests.push(request);
            }
            Message::Flush => {
                let batch = self.take_batch();
                let waiting = self.requests.len();
                Box::pin(self.flush(batch)).await;
                // The requests of a busy run have been put back.
                if self.requests.len() > waiting {
                    myself.send_after(BUSY_PAUSE, || Message::Flush);
                } else if waiting > 0 {
                    myself.cast(Message::Flush)?;
                }
            }
        }
        Ok(())
    }

    fn take_batch(&mut self) -> Vec<Request> {
        // Nobody waits for the answer to an attempt that the pool has abandoned.
        self.requests.retain(|request| !request.reply.is_closed());
        match self.weight() {
            Weight::Light => std::mem::take(&mut self.requests),
            Weight::Heavy => self.take_first_run(),
        }
    }

    /// Takes all requests of the run that is first in line. The other requests of the same flow and
    /// tenant go to the back, so that flows and tenants take turns.
    fn take_first_run(&mut self) -> Vec<Request> {
        let Some(first) = self.requests.first() else {
            return Vec::new();
        };
        let run_id = first.run_id();
        let owner = first.dispatch.owner;
        let is_of_run = |request: &mut Request| request.run_id() == run_id;
        let batch = self.requests.extract_if(.., is_of_run).collect();
        self.requests
            .sort_by_key(|request| request.dispatch.owner == owner);
        batch
    }

    /// Answers each request or passes it on, except those whose run is busy. A batch that fails
    /// because of one run is halved until that run is alone, so that the others go through.
    async fn flush(&mut self, batch: Vec<Request>) {
        let mut batches = vec![batch];
        while let Some(mut batch) = batches.pop() {
            self.pass_on_heavy(&mut batch);
            if batch.is_empty() {
                continue;
            }
            match self.make_transitions(&batch).await {
                Ok(Outcome::Made(transitions)) => self.answer(batch, transitions),
                Ok(Outcome::TooHeavy(run_ids)) => {
                    if self.heavy_runs.len() >= MAX_HEAVY_RUNS {
                        self.heavy_runs.clear();
                    }
                    self.heavy_runs.extend(run_ids);
                    batches.push(batch);
                }
                Err(failure) if failure.fault != Fault::Database && batch.len() > 1 => {
                    let second_half = batch.split_off(batch.len() / 2);
                    batches.push(second_half);
                    batches.push(batch);
                }
                Err(failure) => {
                    for request in batch {
                        let _ = request.reply.send(Err(failure.clone()));
                    }
                }
            }
        }
    }

    /// Gives the heavy stepper those requests of a batch whose runs are known to be heavy.
    fn pass_on_heavy(&self, batch: &mut Vec<Request>) {
        let Some(heavy_stepper) = &self.heavy_stepper else {
            return;
        };
        let is_heavy = |request: &mut Request| self.heavy_runs.contains(&request.run_id());
        for request in batch.extract_if(.., is_heavy) {
            // If the child has died, this actor is about to stop too.
            let _ = heavy_stepper.cast(Message::Transition(request));
        }
    }

    async fn make_transitions(&mut self, batch: &[Request]) -> Result<Outcome, Failure> {
        let share = |request: &Request| Arc::clone(&request.dispatch);
        let dispatches: Vec<Arc<Dispatch>> = batch.iter().map(share).collect();
        let weight = self.weight();
        let flows = &mut self.flows;
        let server = self.url.server();
        let work = async |db: &mut Connection| {
            flows.forget_unless_of(server.generation());
            wake::make_transitions(db, &dispatches, flows, weight).await
        };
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
            let _ = request.reply.send(Ok(verdict));
        }
    }
}

/// Why a batch of transitions was rolled back.
#[derive(Clone)]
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

    async fn verdict(self, dispatch: &Dispatch) -> Verdict {
        let cause = dispatch.concealed(self.cause).await;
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
        let dispatch = Arc::new(dispatch.clone());
        Message::Transition(Request { dispatch, reply })
    };
    let verdict = match stepper.call(request, None).await {
        Ok(CallResult::Success(Ok(verdict))) => verdict,
        Ok(CallResult::Success(Err(failure))) => failure.verdict(dispatch).await,
        _ => Verdict::unavailable("the pool is stopping"),
    };
    if matches!(verdict, Verdict::Delivered { .. }) {
        dispatch.report(Report {
            ending: Ending::Recorded,
            ..Report::default()
        });
    }
    verdict
}
