//! Runs a pool's requests to the database, on a connection of its own. Rows whose claim was never answered come
//! back when their leases expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::job::{Job, LeasedRow};
use super::messages::{Message, Step};
use super::permits::Reservations;
use super::plan::Plan;
use super::rules::Rules;
use super::survey::Pass;
use crate::policy::names::Destination;
use crate::runtime::seconds;
use crate::store::claims::{self, Claim, Claimed};
use crate::store::limits::{self, UsageReport};
use crate::store::{self, Link};

/// Short, because a pause stops only claims, and must take effect within a second.
const LONGEST_WAIT_FOR_A_SLOT: Duration = Duration::from_millis(750);

pub(super) struct Claimer;

pub(super) enum Request {
    Survey,
    Claim(Plan),
    Report(Vec<UsageReport>),
    /// Turns of a rate whose jobs never started. It gets no answer.
    ReturnPermits(Vec<(Destination, usize)>),
}

pub(super) struct State {
    pool: PoolContext,
    link: Link,
    rules: Rules,
    pass: Pass,
}

impl Actor for Claimer {
    type Msg = Request;
    type State = State;
    type Arguments = PoolContext;

    async fn pre_start(
        &self,
        _: ActorRef<Request>,
        pool: PoolContext,
    ) -> Result<State, ActorProcessingErr> {
        Ok(State {
            link: pool.link("claimer"),
            pool,
            rules: Rules::default(),
            pass: Pass::default(),
        })
    }

    async fn handle(&self, _: ActorRef<Request>, request: Request, state: &mut State) -> Step {
        let mut reservations = Reservations::default();
        let answer = match request {
            Request::Survey => state.survey().await,
            Request::Claim(plan) => state.claim(plan, &mut reservations).await,
            Request::Report(reports) => state.report(reports).await,
            Request::ReturnPermits(turns) => {
                state.return_permits(&turns).await;
                return Ok(());
            }
        };
        let has_failed = answer.is_err();
        state
            .pool
            .actor
            .cast(answer.unwrap_or(Message::Unanswered))?;
        match has_failed {
            true => tokio::time::sleep(state.link.retry_delay()).await,
            false => state.return_permits(&reservations.unused()).await,
        }
        Ok(())
    }
}

impl State {
    async fn survey(&mut self) -> store::Result<Message> {
        let (pool, after) = (&self.pool.name, self.pass.after());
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
                self.pool.context.routes.refresh(db).await?;
                self.rules = Rules::new(revision, claims::rules(db).await?);
            }
            Ok((heads, now, took))
        };
        let (heads, now, took) = self.link.run(survey).await?;
        Ok(Message::Surveyed(self.pass.read(heads, now, took)))
    }

    async fn claim(
        &mut self,
        mut plan: Plan,
        reservations: &mut Reservations,
    ) -> store::Result<Message> {
        let PoolContext {
            name: pool,
            context,
            held,
            ..
        } = &self.pool;
        *reservations = Reservations::make(&mut self.link, &mut plan).await?;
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
        let job = |mut claimed: Claimed| {
            let (route, rule) = (
                Arc::clone(&plan.routes[claimed.ask]),
                self.rules.of(claimed.subscription_id),
            );
            if let (Some(mail), Ok(dispatch), true) = (
                &rule.mail,
                &mut claimed.dispatch,
                route.destination.is_email(),
            ) {
                (dispatch.target, dispatch.is_checked) = (mail.to_string(), true);
            }
            if let Ok(dispatch) = &mut claimed.dispatch {
                dispatch.is_checked |= dispatch.step.is_some();
            }
            let not_before = reservations.next_permit(&route);
            let row = LeasedRow {
                lease: claimed.lease,
                retry: route
                    .retry
                    .with(claimed.retry.as_deref().unwrap_or(&rule.retry)),
                is_call: route.handler.is_some()
                    && claimed
                        .dispatch
                        .as_ref()
                        .is_ok_and(|dispatch| dispatch.step.is_some()),
                route,
                attempt: claimed
                    .dispatch
                    .as_ref()
                    .map_or(1, |dispatch| dispatch.attempt),
                is_last_attempt: claimed.is_last_attempt,
                is_ordered: claimed.is_ordered,
                is_probe: false,
                slot: None,
                trace_id: None,
                report: None,
                bytes: claimed.bytes,
                start_by,
            };
            let due = (sent, seconds(claimed.due_seconds));
            Job {
                due,
                ask: claimed.ask,
                position: claimed.position,
                not_before,
                row,
                dispatch: claimed.dispatch,
                map: rule.map,
            }
        };
        let jobs = rows.into_iter().map(job).collect();
        Ok(Message::Claimed { plan, jobs })
    }

    /// If this fails, the turns pass unused.
    async fn return_permits(&mut self, turns: &[(Destination, usize)]) {
        if !turns.is_empty() {
            let _ = self
                .link
                .run(async |db| limits::return_permits(db, turns).await)
                .await;
        }
    }

    async fn report(&mut self, reports: Vec<UsageReport>) -> store::Result<Message> {
        let PoolContext { name, context, .. } = &self.pool;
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
