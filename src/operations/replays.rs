//! Sending a window of past events to one subscription.
//!
//! A replay queues its dispatches in steps. A subscription has at most one unfinished replay.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};

use super::dispatches::{self, Changed, Extent};
use super::{Error, Result, Scope, subscriptions};
use crate::store::Connection;
use crate::store::replays::{self, Replay, Window};

/// How long a dry run counts if its caller will not go on with it.
const LONGEST_DRY_RUN: Duration = Duration::from_secs(3);

/// Which events an operator asked for. Both ids are included, and `until` is not.
pub(crate) struct Bounds {
    pub(crate) from_id: Option<i64>,
    pub(crate) to_id: Option<i64>,
    pub(crate) since: Option<DateTime<Utc>>,
    pub(crate) until: Option<DateTime<Utc>>,
    /// The whole ledger. It must be asked for, so that a forgotten bound does not replay it all.
    pub(crate) all: bool,
    /// Only events that have no dispatch of this subscription.
    pub(crate) only_missing: bool,
}

impl Bounds {
    fn window(self) -> Result<Window> {
        let has_id = self.from_id.is_some() || self.to_id.is_some();
        let has_time = self.since.is_some() || self.until.is_some();
        if self.all == (has_id || has_time) {
            return Err(Error::UnclearWindow);
        }
        if is_reversed(self.from_id, self.to_id) || is_reversed(self.since, self.until) {
            return Err(Error::invalid("the window ends before it starts"));
        }
        Ok(Window {
            from_id: self.from_id,
            to_id: self.to_id,
            since: self.since,
            until: self.until,
            only_missing: self.only_missing,
        })
    }
}

fn is_reversed<T: Ord>(start: Option<T>, end: Option<T>) -> bool {
    match (start, end) {
        (Some(start), Some(end)) => start > end,
        _ => false,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Queue,
    /// Count the events, and store nothing.
    DryRun,
}

/// Who takes a replay's steps once it has started.
pub(crate) enum Driver {
    /// The caller does, with `step`, and then calls `finish`. If the caller is interrupted, a later
    /// request with the same `description` goes on where it stopped.
    Caller { description: String },
    /// Workers do, in the background. The replay's row stays afterwards, for `latest` to report.
    Workers,
}

/// A request for a replay that has passed every check that needs no database.
pub(crate) struct Request<'a> {
    subscription: &'a str,
    window: Window,
    mode: Mode,
    driver: Driver,
}

impl<'a> Request<'a> {
    pub(crate) fn new(
        subscription: &'a str,
        bounds: Bounds,
        mode: Mode,
        driver: Driver,
    ) -> Result<Self> {
        Ok(Self {
            subscription,
            window: bounds.window()?,
            mode,
            driver,
        })
    }
}

pub(crate) struct Started {
    pub(crate) replay: Replay,
    /// This is a replay that was begun earlier.
    pub(crate) is_resumed: bool,
}

impl Started {
    fn new(replay: Replay) -> Self {
        Self {
            replay,
            is_resumed: false,
        }
    }

    fn resumed(replay: Replay) -> Self {
        Self {
            replay,
            is_resumed: true,
        }
    }
}

pub(crate) async fn start(
    db: &mut Connection,
    scope: Scope<'_>,
    request: &Request<'_>,
) -> Result<Started> {
    check_owner(db, scope, request.subscription).await?;
    match &request.driver {
        Driver::Caller { description } => start_for_caller(db, request, description).await,
        Driver::Workers => start_for_workers(db, request).await,
    }
}

async fn start_for_caller(
    db: &mut Connection,
    request: &Request<'_>,
    description: &str,
) -> Result<Started> {
    if let Some(earlier) = replays::latest(db, request.subscription).await? {
        if earlier.description == description {
            return Ok(Started::resumed(earlier));
        }
        if request.mode == Mode::Queue && !earlier.is_finished() {
            return Err(Error::ReplayUnderWay {
                subscription: request.subscription.to_owned(),
                description: earlier.description,
            });
        }
    }
    let planned = plan(db, request, description).await?;
    if request.mode == Mode::DryRun || planned.is_finished() {
        return Ok(Started::new(planned));
    }
    match replays::insert(db, &planned).await? {
        Some(stored) => Ok(Started::new(stored)),
        None => Err(under_way("another replay of it has just begun")),
    }
}

async fn start_for_workers(db: &mut Connection, request: &Request<'_>) -> Result<Started> {
    let mut replay = plan(db, request, "through the API").await?;
    if request.mode == Mode::DryRun {
        let began = Instant::now();
        while !replay.is_finished() && began.elapsed() < LONGEST_DRY_RUN {
            replay = step(db, &replay, Mode::DryRun).await?;
        }
        return Ok(Started::new(replay));
    }
    replay.is_for_workers = true;
    if replays::insert(db, &replay).await?.is_none() {
        return Err(under_way("the subscription has an unfinished replay"));
    }
    // The first step is taken here, so that a short replay is finished when it is reported.
    let replay = step(db, &replay, Mode::Queue).await?;
    Ok(Started::new(replay))
}

async fn plan(db: &mut Connection, request: &Request<'_>, description: &str) -> Result<Replay> {
    replays::plan(db, request.subscription, description, &request.window)
        .await
        .map_err(|error| Error::from_store_about("subscription", error))
}

fn under_way(detail: &str) -> Error {
    Error::conflict("replay_under_way", detail)
}

/// Takes up a subscription's stored replay, whatever its window is, for the caller to drive.
pub(crate) async fn resume(db: &mut Connection, subscription: &str) -> Result<Started> {
    match replays::latest(db, subscription).await? {
        Some(replay) => Ok(Started::resumed(replay)),
        None => Err(Error::NotFound {
            kind: "replay",
            message: format!("{subscription} has no unfinished replay"),
        }),
    }
}

/// Queues or counts the next batch of events, and gives the replay with its new progress.
pub(crate) async fn step(db: &mut Connection, replay: &Replay, mode: Mode) -> Result<Replay> {
    let advanced = match mode {
        Mode::Queue => replays::advance(db, replay).await?,
        Mode::DryRun => replays::count(db, replay).await?,
    };
    advanced.ok_or_else(|| Error::NotFound {
        kind: "replay",
        message: "another command has finished or cancelled it".to_owned(),
    })
}

/// Forgets a replay that the caller has driven to its end.
pub(crate) async fn finish(db: &mut Connection, subscription: &str) -> Result<()> {
    replays::delete(db, subscription).await?;
    Ok(())
}

/// A subscription's unfinished replay, or else the last one that workers finished.
pub(crate) async fn latest(
    db: &mut Connection,
    scope: Scope<'_>,
    subscription: &str,
) -> Result<Option<Replay>> {
    require_subscription(db, scope, subscription).await?;
    Ok(replays::latest(db, subscription).await?)
}

pub(crate) struct Cancelled {
    had_replay: bool,
    pub(crate) dispatches: Changed,
}

impl Cancelled {
    /// There was no replay to end, and no dispatch to cancel.
    pub(crate) fn is_nothing(&self) -> bool {
        !self.had_replay && self.dispatches.count == 0
    }
}

/// Ends a subscription's replay, and cancels the replayed dispatches that no worker has taken.
pub(crate) async fn cancel(
    db: &mut Connection,
    scope: Scope<'_>,
    subscription: &str,
    extent: Extent,
) -> Result<Cancelled> {
    check_owner(db, scope, subscription).await?;
    let had_replay = replays::delete(db, subscription).await?;
    let dispatches = dispatches::cancel_replayed(db, subscription, extent).await?;
    let cancelled = Cancelled {
        had_replay,
        dispatches,
    };
    // A subscription that was removed keeps its backlog, which can still be cancelled. So an
    // unknown name is an error only if there was nothing to cancel.
    if cancelled.is_nothing() {
        require_subscription(db, scope, subscription).await?;
    }
    Ok(cancelled)
}

/// A tenant may replay only to a subscription that sends to one of its own endpoints.
async fn check_owner(db: &mut Connection, scope: Scope<'_>, subscription: &str) -> Result<()> {
    match scope {
        Scope::Fleet => Ok(()),
        Scope::Tenant(_) => require_subscription(db, scope, subscription).await,
    }
}

async fn require_subscription(db: &mut Connection, scope: Scope<'_>, name: &str) -> Result<()> {
    subscriptions::find(db, scope.tenant(), name).await?;
    Ok(())
}
