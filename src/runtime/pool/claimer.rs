//! The claimer carries out a pool's plans: it reserves permits, leases rows, and makes jobs of them.
//!
//! It owns one connection, and the rules of the subscriptions that have had work lately. If it dies,
//! its pool dies too. If a claim commits and its answer is lost, the rows come back when their leases
//! expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::Handler;
use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::job::Delivery;
use super::messages::{Message, Step};
use super::permits::Reservations;
use super::rules::Rules;
use crate::policy::names::Destination;
use crate::policy::pool::{Job, LaneAnswer, Obstacle, Plan};
use crate::runtime::endpoints::Version;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::claims::{self, Claim, Claimed, Remark};
use crate::store::{self, Connection, Link, limits};

/// A claimed row that has not started within this time goes back. The time is short because a pause
/// stops only claims, and must still take effect within a second.
const LONGEST_WAIT_FOR_A_SLOT: Duration = Duration::from_millis(750);

pub(super) struct Claimer;

pub(super) enum Request {
    Claim(Plan<Route>),
    /// Return the permits of jobs that never started. This request gets no answer.
    ReturnPermits(Vec<(Destination, usize)>),
}

pub(super) struct State {
    pool: PoolContext,
    link: Link,
    rules: Rules,
}

/// An answer for each lane of a plan.
type Answers = Vec<LaneAnswer<Delivery>>;

/// What the database has given for a plan.
struct Leased {
    rows: Vec<Claimed>,
    /// The rows that were claimed, and then cancelled as duplicates.
    duplicates: Vec<Claimed>,
    remarks: Vec<(usize, Remark)>,
    /// For each lane, the version of its endpoint to send by, if that was made at run time.
    versions: Vec<Option<Arc<Version>>>,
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
            rules: Rules::new(Instant::now()),
        })
    }

    async fn handle(&self, _: ActorRef<Request>, request: Request, state: &mut State) -> Step {
        let plan = match request {
            Request::Claim(plan) => plan,
            Request::ReturnPermits(permits) => {
                state.return_permits(&permits).await;
                return Ok(());
            }
        };
        let mut reservations = Reservations::default();
        // The pool gets its answer first, so that it waits for neither of the steps that follow.
        match Box::pin(state.claim(plan, &mut reservations)).await {
            Ok(answers) => {
                state.pool.actor.cast(Message::Claimed(answers))?;
                state.return_permits(&reservations.unused()).await;
            }
            Err(_) => {
                state.pool.actor.cast(Message::ClaimFailed)?;
                tokio::time::sleep(state.link.retry_delay()).await;
            }
        }
        Ok(())
    }
}

impl State {
    /// Carries out a plan. It leaves the permits that it did not use in `reservations`.
    async fn claim(
        &mut self,
        mut plan: Plan<Route>,
        reservations: &mut Reservations,
    ) -> store::Result<Answers> {
        let mut answers: Answers = plan.lanes.iter().map(|_| LaneAnswer::default()).collect();
        *reservations = Reservations::make(&mut self.link, &plan).await?;
        for (lane, answer) in plan.lanes.iter_mut().zip(&mut answers) {
            if let Some(until) = reservations.refused_until(&lane.route) {
                lane.count = 0;
                answer.obstacle = Some(Obstacle::NoPermits(until));
            }
        }
        if plan.lanes.iter().all(|lane| lane.count == 0) {
            return Ok(answers);
        }
        self.skip_to_untried_rows(&mut plan, &mut answers).await?;

        // A lease runs from the start of its transaction, which is no earlier than this.
        let claimed_at = Instant::now();
        let leased = self.lease_rows(&plan).await?;
        let now = Instant::now();
        let lease = self.pool.lease();
        let leases = leased.rows.iter().map(|row| row.lease);
        self.pool.leases.add(leases, claimed_at + lease);

        for (lane_index, remark) in leased.remarks {
            let answer = &mut answers[lane_index];
            match remark {
                Remark::Stopped => answer.obstacle = Some(Obstacle::Stopped),
                Remark::Break { seconds: length } => {
                    answer.obstacle = Some(Obstacle::Break(now + seconds(length)));
                }
                Remark::Left(position) => answer.first_left = Some(position),
            }
        }
        for row in leased.duplicates {
            let answer = &mut answers[row.lane_index];
            answer.duplicates += 1;
            answer.duplicate_bytes += row.bytes;
            answer.last = answer.last.max(Some(row.position));
        }
        let start_by = (claimed_at + lease / 2).min(now + LONGEST_WAIT_FOR_A_SLOT);
        for row in leased.rows {
            let route = &plan.lanes[row.lane_index].route;
            let handler = match &leased.versions[row.lane_index] {
                Some(version) => Some(Arc::clone(version) as Arc<dyn Handler>),
                None => route.fixed_handler(),
            };
            let rule = self.rules.of(&row);
            let answer = &mut answers[row.lane_index];
            answer.last = answer.last.max(Some(row.position));
            answer.jobs.push(Job {
                bytes: row.bytes,
                start_by,
                permit: reservations.take_permit(route),
                work: Delivery::new(row, rule, Arc::clone(route), handler, claimed_at),
            });
        }
        self.rules.forget_unused(now);
        Ok(answers)
    }

    /// Makes each lane that wants an untried row start at one, if it has one.
    async fn skip_to_untried_rows(
        &mut self,
        plan: &mut Plan<Route>,
        answers: &mut Answers,
    ) -> store::Result<()> {
        let lanes = &plan.lanes;
        let is_wanting = |index: &usize| lanes[*index].wants_untried && lanes[*index].count > 0;
        let indexes: Vec<usize> = (0..lanes.len()).filter(is_wanting).collect();
        if indexes.is_empty() {
            return Ok(());
        }
        let wanting: Vec<_> = indexes.iter().map(|index| &lanes[*index]).collect();
        let pool = &self.pool.name;
        let find = async |db: &mut Connection| claims::newest_untried(db, pool, &wanting).await;
        let positions = self.link.run(find).await?;
        for (index, position) in indexes.into_iter().zip(positions) {
            if let Some(position) = position {
                plan.lanes[index].from = position;
                answers[index].obstacle = Some(Obstacle::TriedRows);
            }
        }
        Ok(())
    }

    /// Leases the plan's rows, reads again those of their definitions that have changed, and cancels
    /// the duplicates among them.
    async fn lease_rows(&mut self, plan: &Plan<Route>) -> store::Result<Leased> {
        let pool = &self.pool;
        let rules = &mut self.rules;
        let lease_rows = async |db: &mut Connection| {
            let known: Vec<_> = plan
                .lanes
                .iter()
                .map(|lane| lane.route.endpoint())
                .collect();
            let seals = known
                .iter()
                .map(|version| version.as_deref().map(Version::seal));
            let claim = Claim {
                pool: &pool.name,
                worker: &pool.worker.name,
                lease: pool.lease(),
                plan,
                seals: seals.collect(),
            };
            let (mut rows, remarks) = claims::claim(db, &claim).await?;
            let versions = current_versions(db, pool, plan, &rows, known).await?;
            rules.update_for(db, &rows).await?;

            let to_dedupe = rows.iter().filter(|row| rules.dedupes(row));
            let to_dedupe: Vec<_> = to_dedupe.map(|row| row.lease).collect();
            let duplicate_ids = claims::drop_duplicates(db, &to_dedupe).await?;
            let duplicates = rows.extract_if(.., |row| duplicate_ids.contains(&row.lease.id));
            Ok(Leased {
                duplicates: duplicates.collect(),
                rows,
                remarks,
                versions,
            })
        };
        self.link.run(lease_rows).await
    }

    /// If this fails, the permits go unused.
    async fn return_permits(&mut self, permits: &[(Destination, usize)]) {
        if !permits.is_empty() {
            let write = async |db: &mut Connection| limits::return_permits(db, permits).await;
            let _ = self.link.run(write).await;
        }
    }
}

/// Takes the version of each lane's endpoint that was `known` before the claim, and replaces those
/// that the claim has found to be out of date.
async fn current_versions(
    connection: &mut Connection,
    pool: &PoolContext,
    plan: &Plan<Route>,
    rows: &[Claimed],
    mut known: Vec<Option<Arc<Version>>>,
) -> store::Result<Vec<Option<Arc<Version>>>> {
    let changed = rows.iter().filter(|row| row.is_endpoint_changed);
    let mut indexes: Vec<usize> = changed.map(|row| row.lane_index).collect();
    indexes.dedup();
    let routes: Vec<&Route> = indexes
        .iter()
        .map(|index| &*plan.lanes[*index].route)
        .collect();
    let versions = pool.worker.routes.read_again(connection, &routes).await?;
    for (index, version) in indexes.into_iter().zip(versions) {
        known[index] = version;
    }
    Ok(known)
}
