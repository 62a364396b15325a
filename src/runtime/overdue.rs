//! The watchdog's watch for due work that does not move.
//!
//! It trusts no other actor, and goes by the database. A row that is overdue for no good reason is a
//! *suspect*. If a later look finds it unchanged, it is reported. Its pool is asked only for the cause.

use std::collections::{HashMap, HashSet};
use std::panic::Location;
use std::time::{Duration, Instant};

use ractor::rpc::CallResult;

use super::Context;
use super::messages::{Message, SupervisorRef};
use crate::policy::failures::Reach;
use crate::policy::pool::Wait;
use crate::store::overdue::{self, Awaits, Search, Waiting};
use crate::store::stalls::{Kind, Stall};
use crate::store::{self, Connection, Id, Link};

/// A row is overdue once it has been due for this long.
const LATE: Duration = Duration::from_secs(15);
/// The rest after a look. It ends just before the second heartbeat from then.
const SHORTEST_REST: Duration = Duration::from_secs(9);
/// A slow look is followed by a rest this many times its length, but no longer than `LONGEST_REST`.
const REST_FACTOR: u32 = 100;
const LONGEST_REST: Duration = Duration::from_secs(20);
/// The most suspects that are kept, of each kind.
const MAX_SUSPECTS: usize = 50;
const POOL_TIMEOUT: Duration = Duration::from_secs(2);

const UNAWARE: &str = "the pool has not been told of it";
const SILENT: &str = "the pool does not answer";

/// A row has moved if any part of this has changed.
type Identity = (Awaits, i64, i32);

struct Suspect {
    row: Waiting,
    kind: Kind,
    cause: &'static str,
    first_seen: Instant,
    /// Looks have found it for long enough.
    is_confirmed: bool,
}

pub(super) struct OverdueWork {
    search: Search,
    suspects: Vec<Suspect>,
    next_look: Instant,
}

impl OverdueWork {
    pub(super) fn new(context: &Context, now: Instant) -> Self {
        Self {
            search: Search::new(context.pools.len()),
            suspects: Vec::new(),
            // Until then, the worker's first survey may still be under way.
            next_look: now + SHORTEST_REST / 2,
        }
    }

    /// The work that does not move, as of the last look.
    pub(super) fn stalls(&self, worker: &str, now: Instant) -> impl Iterator<Item = Stall> {
        let confirmed = self.suspects.iter().filter(|suspect| suspect.is_confirmed);
        confirmed.map(move |suspect| Stall {
            kind: suspect.kind,
            worker: worker.to_owned(),
            actor: None,
            pool: suspect.row.pool.clone(),
            destination: suspect.row.destination.clone(),
            dispatch_id: (suspect.row.awaits != Awaits::Match).then_some(Id(suspect.row.id)),
            seconds: (now - suspect.first_seen).as_secs_f64(),
            cause: suspect.cause.to_owned(),
        })
    }

    /// Looks, unless it is resting. Returns whether it did. If a look fails, its suspects stand.
    pub(super) async fn look_if_due(
        &mut self,
        context: &Context,
        supervisor: &SupervisorRef,
        link: &mut Link,
    ) -> bool {
        let started = Instant::now();
        // A pool that is draining starts nothing, and that is no stall.
        if started < self.next_look || context.draining.is_cancelled() {
            return false;
        }
        let found = link.run(async |db| self.read(context, db).await).await;
        let rest = match found {
            Ok((rows, deliverable)) => {
                let rest = started.elapsed() * REST_FACTOR;
                let waits = ask_pools(context, supervisor, &rows).await;
                self.judge(
                    rows,
                    &waits,
                    &deliverable,
                    context.time_to_find_work(),
                    started,
                );
                rest
            }
            Err(_) => SHORTEST_REST,
        };
        self.next_look = Instant::now() + rest.clamp(SHORTEST_REST, LONGEST_REST);
        true
    }

    /// The rows that wait, and those of their destinations that this worker can deliver to.
    async fn read(
        &mut self,
        context: &Context,
        db: &mut Connection,
    ) -> store::Result<(Vec<Waiting>, HashSet<String>)> {
        let rows = self.suspects.iter().map(|suspect| &suspect.row);
        let dispatches = rows.filter(|row| row.awaits != Awaits::Match);
        let mut ids: Vec<i64> = dispatches.map(|row| row.id).collect();
        let pools = context.pool_names();
        ids.extend(self.search.next_overdue(db, &pools, LATE).await?);
        let repair_after = context.settings.poll_interval;
        ids.extend(self.search.next_headless(db, LATE, repair_after).await?);

        let rows = overdue::inspect(db, &ids, LATE).await?;
        let unclaimed = rows.iter().filter(|row| row.awaits == Awaits::Claim);
        let destinations = unclaimed.filter_map(|row| row.destination.clone());
        let deliverable = context.routes.deliverable(db, destinations.collect());
        let deliverable = deliverable.await?;
        Ok((rows, deliverable))
    }

    fn judge(
        &mut self,
        rows: Vec<Waiting>,
        waits: &HashMap<i64, Wait>,
        deliverable: &HashSet<String>,
        time_to_find: Duration,
        now: Instant,
    ) {
        let earlier = self.suspects.drain(..);
        let earlier: HashMap<Identity, Instant> = earlier
            .map(|suspect| (identity(&suspect.row), suspect.first_seen))
            .collect();
        let mut suspects = Vec::new();
        for row in rows {
            // The state of a destination that no worker knows says so.
            let is_known = row.destination.iter().any(|one| deliverable.contains(one));
            if row.awaits == Awaits::Claim && !is_known {
                continue;
            }
            let Some((kind, cause)) = diagnose(&row, waits.get(&row.id).copied()) else {
                continue;
            };
            let first_seen = earlier.get(&identity(&row)).copied();
            let patience = match row.awaits {
                Awaits::Claim | Awaits::Head => time_to_find,
                // A note does not say how old it is.
                Awaits::Match => time_to_find + LATE,
                // After an outage, janitors wait on purpose.
                Awaits::Recovery => LATE,
            };
            suspects.push(Suspect {
                row,
                kind,
                cause,
                first_seen: first_seen.unwrap_or(now),
                is_confirmed: first_seen.is_some_and(|first| now >= first + patience),
            });
        }
        suspects.sort_by_key(|suspect| suspect.first_seen);
        let (busy, stalled): (Vec<Suspect>, Vec<Suspect>) =
            suspects.into_iter().partition(|one| one.kind == Kind::Busy);
        self.suspects.extend(stalled.into_iter().take(MAX_SUSPECTS));
        self.suspects.extend(busy.into_iter().take(MAX_SUSPECTS));
    }
}

fn identity(row: &Waiting) -> Identity {
    (row.awaits, row.id, row.attempts)
}

/// What the pools say of the rows that await a claim, by id. A pool that is silent counts as failing.
async fn ask_pools(
    context: &Context,
    supervisor: &SupervisorRef,
    rows: &[Waiting],
) -> HashMap<i64, Wait> {
    let place = Location::caller();
    let mut waits = HashMap::new();
    for (pool_index, pool) in context.pool_names().into_iter().enumerate() {
        let (ids, destinations): (Vec<i64>, Vec<String>) = rows
            .iter()
            .filter(|row| row.awaits == Awaits::Claim && row.pool.as_deref() == Some(pool))
            .filter_map(|row| Some((row.id, row.destination.clone()?)))
            .unzip();
        let question = |reply| Message::Explain {
            pool_index,
            destinations,
            reply,
        };
        let answer = supervisor.call(question, Some(POOL_TIMEOUT)).await;
        let actor = format!("pool {pool}");
        let mut failures = context.failures.lock();
        if let Ok(CallResult::Success(answers)) = answer {
            failures.succeeded(&actor, place);
            waits.extend(ids.into_iter().zip(answers));
        } else {
            let now = Instant::now();
            failures.failed(&actor, place, SILENT.to_owned(), Reach::ThisWorker, now);
        }
    }
    waits
}

/// What it means that a row still waits, given what its pool says. `None` if it only waits its turn
/// in a backlog that moves.
fn diagnose(row: &Waiting, wait: Option<Wait>) -> Option<(Kind, &'static str)> {
    let stalled = |cause| Some((Kind::Stalled, cause));
    let busy = |cause| Some((Kind::Busy, cause));
    match (row.awaits, wait) {
        (Awaits::Recovery, _) => stalled("its lease has expired, and it was not taken back"),
        (Awaits::Match, _) => stalled("no sequencer matches it with the event that it waits for"),
        (Awaits::Claim, Some(Wait::Unaware)) => stalled(UNAWARE),
        (Awaits::Claim, Some(Wait::PassedOver)) => {
            stalled("claims pass over it, as they do if another transaction has locked it")
        }
        (Awaits::Head, _) if row.is_moving => {
            busy("its ordering key waits for a sequencer or for a lock")
        }
        (Awaits::Head, _) => stalled("no sequencer makes it the head of its ordering key"),
        _ if row.is_moving => None,
        (Awaits::Claim, None) => stalled(SILENT),
        (Awaits::Claim, Some(Wait::Moving)) => None,
        (Awaits::Claim, Some(Wait::ForRoom)) => busy("other attempts take all the pool's room"),
        (Awaits::Claim, Some(wait)) if wait == Wait::AtOwnLimit || row.has_attempts => {
            busy("it has all the attempts that its limits allow")
        }
        (Awaits::Claim, Some(_)) => stalled("the pool has room, and does not start it"),
    }
}
