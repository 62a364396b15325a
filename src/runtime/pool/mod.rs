//! A pool: decides what to claim and what to start. It does no I/O itself, so nothing can stall it.
//!
//! It owns the rows that it has claimed. A handler's death costs one attempt of one of them. If the pool or
//! any other child dies, all die together, and the rows come back when their leases expire.

mod claimer;
mod handlers;
mod job;
mod lanes;
mod leases;
mod recorder;
mod rules;
mod schedule;

use std::sync::Arc;
use std::time::Instant;

use claimer::{Claimer, Request, Survey};
use handlers::Handlers;
use job::{Job, Ticket};
use leases::{Held, Renewer};
use outboxd_contract::Verdict;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use recorder::{Recorded, Recorder};
use schedule::Schedule;
use tokio_util::task::AbortOnDropHandle;

use super::Context;
use crate::policy::names::PoolName;
use crate::policy::polling::Polling;
use crate::store::claims::Ask;
use crate::store::outcomes::Outcome;

/// Claiming pauses while this many outcomes wait to be written.
const MAX_UNRECORDED: usize = 4096;

type Step = Result<(), ActorProcessingErr>;

pub(super) struct Pool;

pub(super) enum Message {
    Hint,
    Tick,
    Surveyed(Survey),
    Claimed {
        asks: Vec<Ask>,
        jobs: Vec<Job>,
    },
    /// The claimer's request failed.
    Unanswered,
    Attempted {
        handler: ActorId,
        verdict: Verdict,
    },
    Recorded(Recorded),
    Drain,
    Abandon,
}

/// What the claimer is doing; it takes one request at a time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    Survey,
    Claim,
}

pub(super) struct State {
    name: PoolName,
    context: Arc<Context>,
    schedule: Schedule,
    polling: Polling,
    handlers: Handlers,
    claimer: ActorRef<Request>,
    recorder: ActorRef<recorder::Message>,
    errand: Option<Errand>,
    last_errand: Errand,
    /// A hint is acted on between errands, as one in progress may have just missed the commit.
    is_hinted: bool,
    is_draining: bool,
    unrecorded: usize,
    timer: Option<(Instant, AbortOnDropHandle<()>)>,
}

impl Actor for Pool {
    type Msg = Message;
    type State = State;
    type Arguments = (Arc<Context>, usize);

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (context, index): Self::Arguments,
    ) -> Result<State, ActorProcessingErr> {
        let (name, concurrency) = context.pools[index].clone();
        let family =
            Family { name: name.clone(), context: Arc::clone(&context), pool: myself.clone(), held: Held::default() };
        myself.spawn_linked(None, Renewer, family.clone()).await?;
        let (recorder, _) = myself.spawn_linked(None, Recorder, family.clone()).await?;
        let (claimer, _) = myself.spawn_linked(None, Claimer, family).await?;
        myself.cast(Message::Tick)?;
        Ok(State {
            name,
            schedule: Schedule::new(concurrency),
            polling: Polling::new(context.settings.poll_interval, Instant::now()),
            handlers: Handlers::new(myself),
            context,
            claimer,
            recorder,
            errand: None,
            last_errand: Errand::Claim,
            is_hinted: false,
            is_draining: false,
            unrecorded: 0,
            timer: None,
        })
    }

    async fn handle(&self, myself: ActorRef<Message>, message: Message, state: &mut State) -> Step {
        let now = Instant::now();
        match message {
            Message::Hint => state.is_hinted = true,
            Message::Tick => state.tick(now)?,
            Message::Surveyed(survey) => state.surveyed(survey, now),
            Message::Claimed { asks, jobs } => state.claimed(&asks, jobs, now),
            Message::Unanswered => state.errand = None,
            Message::Attempted { handler, verdict } => {
                if let Some((ticket, started)) = state.handlers.finished(handler) {
                    state.settle(&ticket, verdict, now - started)?;
                }
            }
            Message::Recorded(recorded) => state.recorded(&recorded),
            Message::Drain => state.is_draining = true,
            Message::Abandon => state.abandon()?,
        }
        state.advance(&myself, now).await
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Message>,
        event: SupervisionEvent,
        state: &mut State,
    ) -> Step {
        let (actor, cause) = match event {
            SupervisionEvent::ActorFailed(actor, error) => (actor, error.to_string()),
            SupervisionEvent::ActorTerminated(actor, _, reason) => (actor, reason.unwrap_or_default()),
            _ => return Ok(()),
        };
        if !Handlers::is_handler(&actor) {
            return Err(cause.into());
        }
        let now = Instant::now();
        if let Some((ticket, started)) = state.handlers.died(actor.get_id()) {
            tracing::error!(
                "{}: the handler of {} panicked on dispatch {}",
                state.name,
                ticket.route.destination,
                ticket.lease.id
            );
            let verdict = Verdict::Retry { reason: format!("the handler panicked: {cause}"), after: None };
            state.settle(&ticket, verdict, now - started)?;
        }
        state.advance(&myself, now).await
    }
}

/// What a pool's children start with.
#[derive(Clone)]
struct Family {
    name: PoolName,
    context: Arc<Context>,
    pool: ActorRef<Message>,
    held: Held,
}

impl Family {
    fn link(&self, purpose: &str) -> crate::store::Link {
        crate::store::Link::new(&self.context.url, format!("{} {purpose}", self.name))
    }
}

impl State {
    /// Runs after every message: starts what can start, and asks for what is missing.
    async fn advance(&mut self, myself: &ActorRef<Message>, now: Instant) -> Step {
        if self.is_draining {
            self.release_waiting(|_| true)?;
            if self.handlers.is_idle() && self.unrecorded == 0 && self.errand != Some(Errand::Claim) {
                myself.stop(None);
            }
            return Ok(());
        }
        while let Some(job) = self.schedule.start_next() {
            if now < job.ticket.start_by {
                self.handlers.start(job, now).await?;
            } else {
                self.schedule.finished(&job.ticket, None);
                self.record(&job.ticket, Outcome::Released)?;
            }
        }
        if self.errand.is_none() {
            self.send_errand(now)?;
        }
        self.set_timer(myself);
        Ok(())
    }

    /// Claims go first, for latency, but a survey that is due gets every other turn.
    fn send_errand(&mut self, now: Instant) -> Step {
        let is_hinted = std::mem::take(&mut self.is_hinted);
        if is_hinted {
            self.schedule.hinted(now);
            self.polling.stir(now);
        }
        let is_survey_due = now >= self.polling.next();
        let is_surveys_turn =
            is_survey_due && self.last_errand == Errand::Claim && (!is_hinted || self.polling.is_overdue(now));
        let asks = if is_surveys_turn || self.unrecorded >= MAX_UNRECORDED { Vec::new() } else { self.schedule.plan() };
        let (errand, request) = match asks.is_empty() {
            false => (Errand::Claim, Request::Claim(asks)),
            true if is_survey_due => (Errand::Survey, Request::Survey),
            true => return Ok(()),
        };
        (self.errand, self.last_errand) = (Some(errand), errand);
        Ok(self.claimer.cast(request)?)
    }

    fn set_timer(&mut self, myself: &ActorRef<Message>) {
        // During an errand, its answer is the next wake-up.
        let survey = self.errand.is_none().then(|| self.polling.next());
        let Some(at) = survey.into_iter().chain(self.schedule.next_stale()).min() else { return };
        if self.timer.as_ref().is_none_or(|(set_for, _)| at < *set_for) {
            let myself = myself.clone();
            let tick = tokio::spawn(async move {
                tokio::time::sleep_until(at.into()).await;
                let _ = myself.cast(Message::Tick);
            });
            self.timer = Some((at, AbortOnDropHandle::new(tick)));
        }
    }

    fn tick(&mut self, now: Instant) -> Step {
        self.timer = None;
        match self.schedule.next_stale().is_some_and(|stale| stale <= now) {
            true => self.release_waiting(|ticket| ticket.start_by <= now),
            false => Ok(()),
        }
    }

    fn surveyed(&mut self, survey: Survey, now: Instant) {
        self.errand = None;
        self.polling.surveyed(now, survey.took);
        if let Some(due) = survey.next_due {
            self.polling.expect(due);
        }
        for head in survey.due {
            if let Some(route) = self.context.routes.get(head.destination.as_str()) {
                self.schedule.found(route, head.tenant, head.position);
            }
        }
    }

    fn claimed(&mut self, asks: &[Ask], jobs: Vec<Job>, now: Instant) {
        self.errand = None;
        if !jobs.is_empty() {
            self.polling.stir(now);
        }
        self.schedule.claimed(asks, jobs, now);
    }

    fn settle(&mut self, ticket: &Ticket, verdict: Verdict, took: std::time::Duration) -> Step {
        self.schedule.finished(ticket, Some(took));
        let outcome = ticket.outcome(verdict, fastrand::f64());
        let destination = &ticket.route.destination;
        let is_gone = matches!(outcome, Outcome::Gone { .. });
        self.record(ticket, outcome)?;
        if is_gone {
            // Until the database has it disabled, this pool must hold itself back.
            self.schedule.close(destination);
            self.release_waiting(|waiting| waiting.route.destination == *destination)?;
        }
        Ok(())
    }

    fn recorded(&mut self, recorded: &Recorded) {
        self.unrecorded -= recorded.count;
        self.is_hinted |= recorded.has_requeued;
        recorded.disabled.iter().for_each(|destination| self.schedule.reopen(destination));
    }

    fn abandon(&mut self) -> Step {
        self.is_draining = true;
        self.handlers.kill_all().into_iter().try_for_each(|ticket| self.record(&ticket, Outcome::Released))
    }

    fn release_waiting(&mut self, is_chosen: impl Fn(&Ticket) -> bool) -> Step {
        self.schedule.withdraw(is_chosen).into_iter().try_for_each(|ticket| self.record(&ticket, Outcome::Released))
    }

    fn record(&mut self, ticket: &Ticket, outcome: Outcome) -> Step {
        self.unrecorded += 1;
        Ok(self.recorder.cast(recorder::Message::Record(ticket.lease, outcome, ticket.route.destination.clone()))?)
    }
}
