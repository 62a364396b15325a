//! Runs a pool's errands to the database, on a connection of its own. Rows whose claim was never answered come
//! back when their leases expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::bookings::Bookings;
use super::job::{Job, Ticket};
use super::rules::Rules;
use super::survey::Pass;
use super::{Family, Message, Step};
use crate::policy::memory::Terms;
use crate::policy::names::Destination;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::claims::{self, Ask, Claim, Claimed, Position};
use crate::store::limits::{self, Report};
use crate::store::{self, Link};

/// Short, because a pause stops only claims, and must take effect within a second.
const LONGEST_WAIT_FOR_A_SLOT: Duration = Duration::from_millis(750);

pub(super) struct Claimer;

pub(super) enum Request {
    Survey,
    Claim(Plan),
    Report(Vec<Report>),
    /// Turns of a rate whose jobs never started. It gets no answer.
    GiveBack(Vec<(Destination, usize)>),
}

/// What to claim.
#[derive(Default)]
pub(in crate::runtime) struct Plan {
    pub(super) asks: Vec<Ask>,
    /// The route of each ask. Those of one destination stand together.
    pub(super) routes: Vec<Arc<Route>>,
    /// Asks that should take a new row, not the lane's first.
    pub(super) new_rows: Vec<usize>,
    pub(super) terms: Terms,
    /// In the answer: destinations whose rate is used up, and when to ask again. Their asks were cut to nothing.
    pub(super) postponed: Vec<(usize, Instant)>,
    /// In the answer: the ask and place of each row that was claimed, and then cancelled as a duplicate.
    pub(super) duplicates: Vec<(usize, Position)>,
}

pub(super) struct State {
    family: Family,
    link: Link,
    rules: Rules,
    pass: Pass,
}

impl Actor for Claimer {
    type Msg = Request;
    type State = State;
    type Arguments = Family;

    async fn pre_start(
        &self,
        _: ActorRef<Request>,
        family: Family,
    ) -> Result<State, ActorProcessingErr> {
        Ok(State {
            link: family.link("claimer"),
            family,
            rules: Rules::default(),
            pass: Pass::default(),
        })
    }

    async fn handle(&self, _: ActorRef<Request>, request: Request, state: &mut State) -> Step {
        let mut bookings = Bookings::default();
        let answer = match request {
            Request::Survey => state.survey().await,
            Request::Claim(plan) => state.claim(plan, &mut bookings).await,
            Request::Report(reports) => state.report(reports).await,
            Request::GiveBack(turns) => {
                state.give_back(&turns).await;
                return Ok(());
            }
        };
        let has_failed = answer.is_err();
        state
            .family
            .pool
            .cast(answer.unwrap_or(Message::Unanswered))?;
        match has_failed {
            true => tokio::time::sleep(state.link.retry_delay()).await,
            false => state.give_back(&bookings.unused()).await,
        }
        Ok(())
    }
}

impl State {
    async fn survey(&mut self) -> store::Result<Message> {
        let (pool, after) = (&self.family.name, self.pass.after());
        let survey = async |db: &mut store::Connection| {
            let started = Instant::now();
            let heads = claims::survey(db, pool, after, Pass::PAGE).await?;
            let (now, took) = (Instant::now(), started.elapsed());
            // The rules are read after the revision, so they are at least that new. If they are newer, claims
            // take nothing until the next survey.
            if let Some(revision) = heads
                .first()
                .map(|head| head.revision)
                .filter(|revision| *revision != self.rules.revision)
            {
                store::schema::require(db).await?;
                self.family.context.routes.refresh(db).await?;
                self.rules = Rules::new(revision, claims::rules(db).await?);
            }
            Ok((heads, now, took))
        };
        let (heads, now, took) = self.link.run(survey).await?;
        Ok(Message::Surveyed(self.pass.read(heads, now, took)))
    }

    async fn claim(&mut self, mut plan: Plan, bookings: &mut Bookings) -> store::Result<Message> {
        let Family {
            name: pool,
            context,
            held,
            ..
        } = &self.family;
        *bookings = Bookings::make(&mut self.link, &mut plan).await?;
        for index in &plan.new_rows {
            let ask = &mut plan.asks[*index];
            ask.from = self
                .link
                .run(async |db| claims::newest_untried(db, pool, ask).await)
                .await?
                .unwrap_or(ask.from);
        }
        if plan.asks.iter().all(|ask| ask.count == 0) {
            return Ok(Message::Claimed {
                plan,
                jobs: Vec::new(),
            });
        }

        let lease = context.settings.lease;
        let claim = Claim {
            pool,
            worker: &context.name,
            lease,
            revision: self.rules.revision,
            max_bytes: plan.terms.claim_bytes,
            max_row_bytes: plan.terms.row_bytes,
            asks: &plan.asks,
        };
        // The lease runs from the start of the transaction, which is no earlier than this.
        let sent = Instant::now();
        let lease_rows = async |db: &mut store::Connection| {
            let rows = claims::claim(db, &claim).await?;
            let keyed: Vec<_> = rows
                .iter()
                .filter(|row| self.rules.dedupes(row.subscription_id))
                .map(|row| row.lease)
                .collect();
            Ok((claims::drop_duplicates(db, &keyed).await?, rows))
        };
        let (duplicates, mut rows) = self.link.run(lease_rows).await?;
        plan.duplicates = rows
            .extract_if(.., |row| duplicates.contains(&row.lease.id))
            .map(|row| (row.ask, row.position))
            .collect();
        held.add(rows.iter().map(|row| row.lease), sent + lease);

        let start_by = (sent + lease / 2).min(Instant::now() + LONGEST_WAIT_FOR_A_SLOT);
        let job = |mut row: Claimed| {
            let (route, rule) = (
                Arc::clone(&plan.routes[row.ask]),
                self.rules.of(row.subscription_id),
            );
            if let (Some(mail), Ok(dispatch), true) =
                (&rule.mail, &mut row.dispatch, route.destination.is_email())
            {
                (dispatch.target, dispatch.is_checked) = (mail.to_string(), true);
            }
            if let Ok(dispatch) = &mut row.dispatch {
                dispatch.is_checked |= dispatch.step.is_some();
            }
            let not_before = bookings.next_turn(&route);
            let ticket = Ticket {
                lease: row.lease,
                retry: route
                    .retry
                    .with(row.retry.as_deref().unwrap_or(&rule.retry)),
                is_call: route.handler.is_some()
                    && row
                        .dispatch
                        .as_ref()
                        .is_ok_and(|dispatch| dispatch.step.is_some()),
                route,
                attempt: row.dispatch.as_ref().map_or(1, |dispatch| dispatch.attempt),
                is_last_attempt: row.is_last_attempt,
                is_ordered: row.is_ordered,
                is_probe: false,
                seat: None,
                trace_id: None,
                report: None,
                bytes: row.bytes,
                start_by,
            };
            let due = (sent, seconds(row.due_seconds));
            Job {
                due,
                ask: row.ask,
                position: row.position,
                not_before,
                ticket,
                dispatch: row.dispatch,
                map: rule.map,
            }
        };
        let jobs = rows.into_iter().map(job).collect();
        Ok(Message::Claimed { plan, jobs })
    }

    /// If this fails, the turns pass unused.
    async fn give_back(&mut self, turns: &[(Destination, usize)]) {
        if !turns.is_empty() {
            let _ = self
                .link
                .run(async |db| limits::give_back(db, turns).await)
                .await;
        }
    }

    async fn report(&mut self, reports: Vec<Report>) -> store::Result<Message> {
        let Family { name, context, .. } = &self.family;
        let (lease, sent) = (context.settings.lease, Instant::now());
        let granted = self
            .link
            .run(async |db| limits::share_slots(db, &context.name, name, lease, &reports).await)
            .await?;
        Ok(Message::Granted {
            slots: reports.into_iter().zip(granted).collect(),
            until: sent + lease / 2,
        })
    }
}
