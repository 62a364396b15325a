//! Runs a pool's surveys and claims, on a connection of its own. Rows whose claim was never answered come
//! back when their leases expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::job::{Job, Ticket};
use super::rules::Rules;
use super::{Family, Message, Step};
use crate::runtime::seconds;
use crate::store::claims::{self, Ask, Claim, Claimed, LaneHead};
use crate::store::{self, Link};

/// A claim stops after the row that brings it to this size.
pub(super) const MAX_CLAIM_BYTES: usize = 4 << 20;
const SURVEY_PAGE: usize = 1000;
const LONGEST_WAIT_FOR_A_SLOT: Duration = Duration::from_secs(5);

pub(super) struct Claimer;

pub(super) enum Request {
    Survey,
    Claim(Vec<Ask>),
}

pub(in crate::runtime) struct Survey {
    pub(super) due: Vec<LaneHead>,
    /// When another survey will find something.
    pub(super) next_due: Option<Instant>,
    pub(super) took: Duration,
}

pub(super) struct State {
    family: Family,
    link: Link,
    rules: Rules,
    /// The last lane of the previous page, while a pass over the lanes is under way.
    after: (String, String),
    /// The earliest time seen in this pass at which a row falls due.
    next_due: Option<Instant>,
}

impl Actor for Claimer {
    type Msg = Request;
    type State = State;
    type Arguments = Family;

    async fn pre_start(&self, _: ActorRef<Request>, family: Family) -> Result<State, ActorProcessingErr> {
        Ok(State {
            link: family.link("claimer"),
            family,
            rules: Rules::default(),
            after: Default::default(),
            next_due: None,
        })
    }

    async fn handle(&self, _: ActorRef<Request>, request: Request, state: &mut State) -> Step {
        let answer = match request {
            Request::Survey => state.survey().await.map(Message::Surveyed),
            Request::Claim(asks) => state.claim(&asks).await.map(|jobs| Message::Claimed { asks, jobs }),
        };
        let has_failed = answer.is_err();
        state.family.pool.cast(answer.unwrap_or(Message::Unanswered))?;
        if has_failed {
            tokio::time::sleep(state.link.retry_delay()).await;
        }
        Ok(())
    }
}

impl State {
    async fn survey(&mut self) -> store::Result<Survey> {
        let (pool, after) = (&self.family.name, &self.after);
        let (mut heads, took) = self
            .link
            .run(async |db| {
                let started = Instant::now();
                Ok((claims::survey(db, pool, after, SURVEY_PAGE).await?, started.elapsed()))
            })
            .await?;
        let now = Instant::now();

        // The rules are read after the revision, so they are at least that new. If they are newer, claims
        // take nothing until the next survey.
        if let Some(revision) =
            heads.first().map(|head| head.revision).filter(|revision| *revision != self.rules.revision)
        {
            self.rules = Rules::new(revision, self.link.run(async |db| claims::rules(db).await).await?);
        }

        let last = heads.get(SURVEY_PAGE - 1).map(|head| (head.destination.clone(), head.tenant.clone()));
        heads.retain(|head| !head.disabled);
        let later =
            heads.extract_if(.., |head| head.due_in_seconds > 0.0).map(|head| now + seconds(head.due_in_seconds));
        self.next_due = later.chain(self.next_due).min();
        let next_due = if last.is_some() { Some(now) } else { self.next_due.take() };
        self.after = last.unwrap_or_default();
        Ok(Survey { due: heads, next_due, took })
    }

    async fn claim(&mut self, asks: &[Ask]) -> store::Result<Vec<Job>> {
        let context = &self.family.context;
        let lease = context.settings.lease;
        let claim = Claim {
            pool: &self.family.name,
            worker: &context.name,
            lease,
            revision: self.rules.revision,
            max_bytes: MAX_CLAIM_BYTES,
            asks,
        };
        let (sent, rows) = self.link.run(async |db| Ok((Instant::now(), claims::claim(db, &claim).await?))).await?;
        self.family.held.add(rows.iter().map(|row| row.lease));

        let start_by = (sent + lease / 2).min(Instant::now() + LONGEST_WAIT_FOR_A_SLOT);
        let job = |row: Claimed| {
            let route = Arc::clone(&context.routes[&asks[row.ask].destination]);
            let rule = self.rules.of(row.subscription_id);
            let ticket = Ticket {
                lease: row.lease,
                retry: route.retry.with(&rule.retry),
                route,
                attempt: row.dispatch.as_ref().map_or(1, |dispatch| dispatch.attempt),
                is_last_attempt: row.is_last_attempt,
                bytes: row.bytes,
                start_by,
            };
            Job { ask: row.ask, position: row.position, ticket, dispatch: row.dispatch, map: rule.map }
        };
        Ok(rows.into_iter().map(job).collect())
    }
}
