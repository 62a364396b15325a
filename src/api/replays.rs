//! Replays. A request takes the first step of one, and workers take the rest.

use std::time::{Duration, Instant};

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{Admin, Reader};
use super::dispatches::{Outcome, STRETCH};
use super::input::{self, Nothing, Segment};
use super::write::{Reply, Write};
use super::{Answer, Problem, Shared, subscriptions};
use crate::store::replays::{self, Replay, Window};
use crate::store::{Id, dispatches};

const LONGEST_DRY_RUN: Duration = Duration::from_secs(3);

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
#[utoipa::path(post, path = "/v1/subscriptions/{name}/replay", params(("name" = String, Path)), request_body = NewReplay, responses((status = 200, body = ReplayProgress)))]
pub(super) async fn start_replay(
    token: Admin,
    Segment(name): Segment<String>,
    Write(new, call): Write<NewReplay>,
) -> Result<Reply, Problem> {
    let (since, until) = (
        input::moment("since", new.since.as_deref())?,
        input::moment("until", new.until.as_deref())?,
    );
    let window = Window {
        from_id: new.from_id.map(|id| id.0),
        to_id: new.to_id.map(|id| id.0),
        since,
        until,
        only_missing: new.missing,
    };
    if new.all == (window.from_id.or(window.to_id).is_some() || since.or(until).is_some()) {
        return Err(Problem::invalid(
            "give from_id, to_id, since or until, or else all",
        ));
    }
    call.commit(async |db| {
        subscriptions::find(db, &token, &name).await?;
        let (mut replay, began) = (
            replays::plan(db, &name, "through the API", &window).await?,
            Instant::now(),
        );
        if new.dry_run {
            while !replay.is_finished() && began.elapsed() < LONGEST_DRY_RUN {
                replay = replay.count(db).await?.unwrap_or(replay);
            }
            return Ok(Reply::ok(ReplayProgress::from(replay)));
        }
        replay.is_for_workers = true;
        replay.store(db).await?.ok_or_else(|| {
            Problem::conflict(
                "replay_under_way",
                "the subscription has an unfinished replay",
            )
        })?;
        let progress = ReplayProgress::from(replay.advance(db).await?.unwrap_or(replay));
        Ok(Reply::ok(progress).audit(
            "replay_started",
            json!({"subscription": name, "window": new}),
        ))
    })
    .await
}

/// Get the progress of a subscription's latest replay
#[utoipa::path(get, path = "/v1/subscriptions/{name}/replay", params(("name" = String, Path)), responses((status = 200, body = ReplayProgress)))]
pub(super) async fn get_replay(
    token: Reader,
    api: Shared,
    Segment(name): Segment<String>,
) -> Answer<ReplayProgress> {
    api.readers
        .run(async |db| Ok(subscriptions::find(db, &token, &name).await))
        .await??;
    let replay = api
        .readers
        .run(async |db| replays::unfinished(db, &name).await)
        .await?;
    replay
        .map(|replay| Json(replay.into()))
        .ok_or_else(|| Problem::not_found("replay of it"))
}

/// End a subscription's replay, and cancel what it has queued; ask again while there is a `continue_after_id`
#[utoipa::path(delete, path = "/v1/subscriptions/{name}/replay", params(("name" = String, Path)), responses((status = 200, body = Outcome)))]
pub(super) async fn cancel_replay(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        subscriptions::find(db, &token, &name).await?;
        replays::forget(db, &name).await?;
        let queued = dispatches::Filter {
            replayed_to: Some(name.clone()),
            stretch: Some((0, STRETCH)),
            ..Default::default()
        };
        let outcome = Outcome::of(dispatches::act(db, dispatches::Action::Cancel, &queued).await?)?;
        Ok(Reply::ok(outcome).audit("replay_cancelled", json!({"subscription": name})))
    })
    .await
}
