//! Replays. A request takes the first step of one, and workers take the rest.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{Admin, Reader};
use super::dispatches::Outcome;
use super::input::{self, Nothing, Segment};
use super::write::{Reply, Write};
use super::{Answer, Problem, Shared};
use crate::operations::dispatches::Extent;
use crate::operations::replays::{self, Bounds, Driver, Mode, Request};
use crate::store::Id;
use crate::store::replays::Replay;

/// A bound or `all` must be given. Both ids are included; `until` is not.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewReplay {
    from_id: Option<Id>,
    to_id: Option<Id>,
    since: Option<String>,
    until: Option<String>,
    #[serde(default)]
    all: bool,
    /// Only events that have no dispatch of this subscription.
    #[serde(default)]
    missing: bool,
    /// Count for up to 3 s, and queue nothing.
    #[serde(default)]
    dry_run: bool,
}

impl NewReplay {
    fn bounds(&self) -> Result<Bounds, Problem> {
        Ok(Bounds {
            from_id: self.from_id.map(|id| id.0),
            to_id: self.to_id.map(|id| id.0),
            since: input::moment("since", self.since.as_deref())?,
            until: input::moment("until", self.until.as_deref())?,
            all: self.all,
            only_missing: self.missing,
        })
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct ReplayProgress {
    finished: bool,
    #[serde(flatten)]
    replay: Replay,
}

impl From<Replay> for ReplayProgress {
    fn from(replay: Replay) -> Self {
        Self {
            finished: replay.is_finished(),
            replay,
        }
    }
}

/// Send a window of past events to a subscription
#[utoipa::path(
    post,
    path = "/v1/subscriptions/{name}/replay",
    params(("name" = String, Path)),
    request_body = NewReplay,
    responses((status = 200, body = ReplayProgress))
)]
pub(super) async fn start_replay(
    token: Admin,
    Segment(name): Segment<String>,
    Write(new, call): Write<NewReplay>,
) -> Result<Reply, Problem> {
    let mode = if new.dry_run {
        Mode::DryRun
    } else {
        Mode::Queue
    };
    let bounds = new.bounds()?;
    call.commit(async |db| {
        // A window such as "since 1h" moves with the clock, and may no longer be valid when the
        // request is repeated. It is checked here so that a repeat still gets its first answer.
        let request = Request::new(&name, bounds, mode, Driver::Workers)?;
        let started = replays::start(db, token.scope(), &request).await?;
        let reply = Reply::ok(ReplayProgress::from(started.replay));
        if mode == Mode::DryRun {
            return Ok(reply);
        }
        let details = json!({"subscription": name, "window": new});
        Ok(reply.audit("replay_started", details))
    })
    .await
}

/// Get the progress of a subscription's latest replay
#[utoipa::path(
    get,
    path = "/v1/subscriptions/{name}/replay",
    params(("name" = String, Path)),
    responses((status = 200, body = ReplayProgress))
)]
pub(super) async fn get_replay(
    token: Reader,
    api: Shared,
    Segment(name): Segment<String>,
) -> Answer<ReplayProgress> {
    let latest = api
        .read(async |db| replays::latest(db, token.scope(), &name).await)
        .await?;
    match latest {
        Some(replay) => Ok(Json(replay.into())),
        None => Err(Problem::not_found("replay of it")),
    }
}

/// End a subscription's replay, and cancel what it has queued; ask again while there is a `continue_after_id`
#[utoipa::path(
    delete,
    path = "/v1/subscriptions/{name}/replay",
    params(("name" = String, Path)),
    responses((status = 200, body = Outcome))
)]
pub(super) async fn cancel_replay(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    // A cancelled dispatch leaves the queue, so each batch can start from the beginning.
    let extent = Extent::Batch { after_id: 0 };
    call.commit(async |db| {
        let cancelled = replays::cancel(db, token.scope(), &name, extent).await?;
        let reply = Reply::ok(Outcome::from(cancelled.dispatches));
        Ok(reply.audit("replay_cancelled", json!({"subscription": name})))
    })
    .await
}
