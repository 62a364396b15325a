//! Takes the turns of a pool's flow runs, many in a transaction, on a connection of its own. A turn commits with the
//! end of its dispatch, so one that is lost with this actor is simply taken again.

use std::time::Duration;

use outboxd_contract::{Dispatch, Ending, Report, Verdict};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};

use super::context::PoolContext;
use super::messages::Step;
use crate::ledger::runs::wake::{self, Transition, Versions};
use crate::runtime::{messages, panics};
use crate::store::{Error, Link};

/// Before another try at a run that is in another worker's turn.
const BUSY_PAUSE: Duration = Duration::from_millis(3);

pub(super) struct Stepper;

type Request = (Box<Dispatch>, RpcReplyPort<Verdict>);

pub(super) enum Message {
    Transition(Request),
    Flush,
}

pub(super) struct State {
    supervisor: ActorRef<messages::Message>,
    link: Link,
    versions: Versions,
    /// If there are any, a `Flush` is on its way.
    requests: Vec<Request>,
}

/// A handler actor's attempt at a `flow_run` dispatch.
pub(super) async fn attempt(stepper: &ActorRef<Message>, dispatch: &Dispatch) -> Verdict {
    let answer = stepper
        .call(
            |reply| Message::Transition((Box::new(dispatch.clone()), reply)),
            None,
        )
        .await;
    let verdict = answer.ok().and_then(|answer| answer.success_or(()).ok());
    if matches!(verdict, Some(Verdict::Delivered { .. })) {
        dispatch.report(Report {
            ending: Ending::Recorded,
            ..Report::default()
        });
    }
    verdict.unwrap_or_else(|| Verdict::unavailable("the pool is stopping"))
}

impl Actor for Stepper {
    type Msg = Message;
    type State = State;
    type Arguments = (PoolContext, ActorRef<messages::Message>);

    async fn pre_start(
        &self,
        _: ActorRef<Message>,
        (pool, supervisor): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        Ok(State {
            supervisor,
            link: pool.link("stepper"),
            versions: Versions::new(),
            requests: Vec::new(),
        })
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        match message {
            Message::Transition(request) => {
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
    /// A batch that fails for the sake of some run is halved until that run is alone.
    async fn flush(&mut self) {
        self.requests.retain(|(_, reply)| !reply.is_closed());
        let mut batches = vec![std::mem::take(&mut self.requests)];
        while let Some(mut batch) = batches.pop().filter(|batch| !batch.is_empty()) {
            let dispatches: Vec<&Dispatch> =
                batch.iter().map(|(dispatch, _)| &**dispatch).collect();
            let turns = self
                .link
                .run(async |db| wake::make_transitions(db, &dispatches, &mut self.versions).await);
            let outcome = panics::catch(turns).await;
            let is_unreadable = matches!(outcome, Ok(Err(Error::Schema(_))));
            let (is_about_a_run, cause) = match outcome {
                Ok(Ok(turns)) => {
                    self.answer(batch, turns);
                    continue;
                }
                Ok(Err(error)) => {
                    // A lock, a deadlock, or a timeout of the statement or the transaction.
                    let is_slow = ["55P03", "40P01", "57014", "25P03"].contains(&error.sqlstate());
                    (
                        is_slow || error.is_about_data() || is_unreadable,
                        error.to_string(),
                    )
                }
                Err(panic) => (true, format!("the turn panicked{}", panic.place)),
            };
            if is_about_a_run && batch.len() > 1 {
                let second = batch.split_off(batch.len() / 2);
                batches.extend([second, batch]);
                continue;
            }
            for (dispatch, reply) in batch {
                let cause = dispatch.conceal(&cause);
                // A start has few attempts, and must keep them for a later release that can read its flow.
                let spends_one = is_about_a_run && !(is_unreadable && dispatch.step.is_none());
                let _ = reply.send(if spends_one {
                    Verdict::retry(cause)
                } else {
                    Verdict::unavailable(cause)
                });
            }
        }
    }

    fn answer(&mut self, batch: Vec<Request>, turns: Vec<Transition>) {
        if turns.contains(&Transition::Committed) {
            let _ = self.supervisor.cast(messages::Message::Hint);
        }
        for ((dispatch, reply), turn) in batch.into_iter().zip(turns) {
            match turn {
                Transition::Committed => _ = reply.send(Verdict::Delivered { result: None }),
                Transition::LeaseLost => _ = reply.send(Verdict::retry("the lease was lost")),
                Transition::Busy => self.requests.push((dispatch, reply)),
            }
        }
    }
}
