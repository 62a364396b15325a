//! The claimer takes a pool's requests to the database: surveys, claims and reports.
//!
//! It owns one connection, the subscriptions' rules, and the place where the next survey starts. If
//! it dies, its pool dies too. If a claim commits and its answer is lost, the rows come back when
//! their leases expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::job::{Job, LeasedRow};
use super::messages::{Message, Step};
use super::permits::Reservations;
use super::plan::{ClaimAnswer, Duplicate, Plan};
use super::queue::FleetShare;
use super::rules::Rules;
use super::survey::Pass;
use crate::policy::names::Destination;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::claims::{self, Claim, Claimed};
use crate::store::limits::{self, UsageReport};
use crate::store::{self, Connection, Link};

/// A claimed row that has not started within this time goes back. The time is short because a pause
/// stops only claims, and must still take effect within a second.
const LONGEST_WAIT_FOR_A_SLOT: Duration = Duration::from_millis(750);

pub(super) struct Claimer;

pub(super) enum Request {
    /// Read the first row of each lane.
    Survey,
    Claim(Plan),
    /// Tell the database of the destinations' health, and renew shares of `fleet_concurrency`.
    Report(Vec<UsageReport>),
    /// Return the permits of jobs that never started. This request gets no answer.
    ReturnPermits(Vec<(Destination, usize)>),
}

pub(super) struct State {
    pool: PoolContext,
    link: Link,
    rules: Rules,
    pass: Pass,
}

/// The times that all jobs of one claim share.
#[derive(Clone, Copy)]
struct ClaimTimes {
    claimed_at: Instant,
    start_by: Instant,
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
        let outcome = match request {
            Request::Survey => state.survey().await,
            Request::Claim(plan) => state.claim(plan, &mut reservations).await,
            Request::Report(reports) => state.report(reports).await,
            Request::ReturnPermits(permits) => {
                state.return_permits(&permits).await;
                return Ok(());
            }
        };
        // The pool gets its answer first, so that it waits for neither of the steps that follow.
        match outcome {
            Ok(answer) => {
                state.pool.actor.cast(answer)?;
                state.return_permits(&reservations.unused()).await;
            }
            Err(_) => {
                state.pool.actor.cast(Message::RequestFailed)?;
                tokio::time::sleep(state.link.retry_delay()).await;
            }
        }
        Ok(())
    }
}

impl State {
    /// Reads the next page of lanes. If the definitions have changed, it reloads them too.
    async fn survey(&mut self) -> store::Result<Message> {
        let pool = &self.pool;
        let after = self.pass.after();
        let rules = &mut self.rules;
        let survey = async |db: &mut Connection| {
            let started = Instant::now();
            let lanes = claims::survey(db, &pool.name, after, Pass::PAGE).await?;
            let ran = started..Instant::now();
            // The rules are read after the revision, so they are at least as new as it is. If a
            // change commits in between, the rules are kept under a revision that is already old.
            // Claims under that revision take nothing, and the next survey reloads the rules.
            if let Some(first) = lanes.first()
                && first.revision != rules.revision
            {
                store::schema::require(db).await?;
                pool.worker.routes.refresh(db).await?;
                *rules = Rules::new(first.revision, claims::rules(db).await?);
            }
            Ok((lanes, ran))
        };
        let (lanes, ran) = self.link.run(survey).await?;
        let survey = self.pass.read(lanes, ran.end, ran.end - ran.start);
        Ok(Message::Surveyed(survey))
    }

    /// Carries out a plan. It leaves the permits that it did not use in `reservations`.
    async fn claim(
        &mut self,
        mut plan: Plan,
        reservations: &mut Reservations,
    ) -> store::Result<Message> {
        let (reserved, postponed) = Reservations::make(&mut self.link, &mut plan).await?;
        *reservations = reserved;
        self.find_untried_rows(&mut plan).await?;
        let mut answer = ClaimAnswer {
            plan,
            jobs: Vec::new(),
            postponed,
            duplicates: Vec::new(),
        };
        if answer.plan.rows() == 0 {
            return Ok(Message::Claimed(answer));
        }

        // A lease runs from the start of its transaction, which is no earlier than this.
        let claimed_at = Instant::now();
        let (rows, duplicates) = self.lease_rows(&answer.plan).await?;
        answer.duplicates = duplicates;
        let lease = self.pool.lease();
        let leases = rows.iter().map(|row| row.lease);
        self.pool.leases.add(leases, claimed_at + lease);

        let times = ClaimTimes {
            claimed_at,
            start_by: (claimed_at + lease / 2).min(Instant::now() + LONGEST_WAIT_FOR_A_SLOT),
        };
        answer.jobs.reserve_exact(rows.len());
        for claimed in rows {
            let route = Arc::clone(&answer.plan.routes[claimed.lane_index]);
            let permit = reservations.take_permit(&route);
            answer.jobs.push(self.job(claimed, route, permit, times));
        }
        Ok(Message::Claimed(answer))
    }

    /// Makes each lane that wants an untried row start at one, if it has one.
    async fn find_untried_rows(&mut self, plan: &mut Plan) -> store::Result<()> {
        let pool = &self.pool.name;
        for &index in &plan.wanting_untried {
            let lane = &plan.lanes[index];
            let find = async |db: &mut Connection| claims::newest_untried(db, pool, lane).await;
            if let Some(position) = self.link.run(find).await? {
                plan.lanes[index].from = position;
            }
        }
        Ok(())
    }

    /// Leases the plan's rows, and cancels the duplicates among them. Returns the rows that are
    /// left, and the duplicates.
    async fn lease_rows(&mut self, plan: &Plan) -> store::Result<(Vec<Claimed>, Vec<Duplicate>)> {
        let rules = &self.rules;
        let claim = Claim {
            pool: &self.pool.name,
            worker: &self.pool.worker.name,
            lease: self.pool.lease(),
            revision: rules.revision,
            max_bytes: plan.terms.claim_bytes,
            max_row_bytes: plan.terms.row_bytes,
            lanes: &plan.lanes,
        };
        let lease_rows = async |db: &mut Connection| {
            let rows = claims::claim(db, &claim).await?;
            let to_dedupe: Vec<_> = rows
                .iter()
                .filter(|row| rules.dedupes(row.subscription_id))
                .map(|row| row.lease)
                .collect();
            let duplicate_ids = claims::drop_duplicates(db, &to_dedupe).await?;
            Ok((rows, duplicate_ids))
        };
        let (mut rows, duplicate_ids) = self.link.run(lease_rows).await?;

        let mut duplicates = Vec::new();
        for row in rows.extract_if(.., |row| duplicate_ids.contains(&row.lease.id)) {
            duplicates.push(Duplicate {
                lane_index: row.lane_index,
                position: row.position,
            });
        }
        Ok((rows, duplicates))
    }

    /// Makes a job of a claimed row, by the rule of its subscription.
    fn job(
        &self,
        mut claimed: Claimed,
        route: Arc<Route>,
        permit: Option<Instant>,
        times: ClaimTimes,
    ) -> Job {
        let rule = self.rules.of(claimed.subscription_id);
        let mut attempt = 1;
        let mut is_of_a_step = false;
        if let Ok(dispatch) = &mut claimed.dispatch {
            attempt = dispatch.attempt;
            is_of_a_step = dispatch.step.is_some();
            // The targets of subscriptions and of steps were checked when they were applied.
            if let Some(mail) = &rule.mail
                && route.destination.is_email()
            {
                dispatch.target = mail.to_string();
                dispatch.is_checked = true;
            }
            if is_of_a_step {
                dispatch.is_checked = true;
            }
        }
        let retry_override = claimed.retry.as_deref().unwrap_or(&rule.retry);
        let row = LeasedRow {
            lease: claimed.lease,
            retry: route.retry.with(retry_override),
            // A signal also names a step, but it goes to the flow itself, which has no handler.
            is_step: is_of_a_step && route.handler.is_some(),
            route,
            attempt,
            is_last_attempt: claimed.is_last_attempt,
            is_ordered: claimed.is_ordered,
            bytes: claimed.bytes,
            start_by: times.start_by,
            is_probe: false,
            slot: None,
            trace_id: None,
            report: None,
        };
        Job {
            lane_index: claimed.lane_index,
            position: claimed.position,
            claimed_at: times.claimed_at,
            due_before_claim: seconds(claimed.due_seconds),
            permit,
            row,
            dispatch: claimed.dispatch,
            map: rule.map,
        }
    }

    /// If this fails, the permits go unused.
    async fn return_permits(&mut self, permits: &[(Destination, usize)]) {
        if !permits.is_empty() {
            let write = async |db: &mut Connection| limits::return_permits(db, permits).await;
            let _ = self.link.run(write).await;
        }
    }

    async fn report(&mut self, reports: Vec<UsageReport>) -> store::Result<Message> {
        let pool = &self.pool;
        let lease = pool.lease();
        let sent = Instant::now();
        let share = async |db: &mut Connection| {
            limits::share_slots(db, &pool.worker.name, &pool.name, lease, &reports).await
        };
        let granted = self.link.run(share).await?;
        // The database keeps a share for a whole lease, and the pool relies on it for only half.
        let until = sent + lease / 2;
        let shares = granted.into_iter().map(|slots| FleetShare { slots, until });
        Ok(Message::Granted(reports.into_iter().zip(shares).collect()))
    }
}
