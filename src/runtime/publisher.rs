//! The handler of a flow's `publish` steps. The event commits together with the end of its
//! dispatch, so it is published exactly once.
//!
//! The handler has a connection of its own, because an application's transaction may hold the lock
//! on the event's aggregate, and that must not hold up anything else.

use outboxd_contract::{Attempt, Dispatch, Ending, Handler, Report, Verdict};
use outboxd_flow::Json;
use serde::Deserialize;
use sqlx::Connection as _;
use tokio::sync::Mutex;

use crate::ledger::{self, runs};
use crate::store::claims::Lease;
use crate::store::publish::{self, Arguments};
use crate::store::{self, Connection, Link, outcomes};

const LOCK_NOT_AVAILABLE: &str = "55P03";

pub(super) struct Publisher(Mutex<Link>);

/// The step's keys, with their templates filled in.
#[derive(Deserialize)]
struct Body {
    r#type: String,
    version: Option<i32>,
    aggregate_type: Option<String>,
    aggregate_id: Option<Json>,
    payload: Json,
    metadata: Option<Json>,
}

impl Publisher {
    pub(super) fn new(link: Link) -> Self {
        Self(Mutex::new(link))
    }

    async fn publish(&self, dispatch: &Dispatch, event: Arguments) -> store::Result<Verdict> {
        let mut link = self.0.lock().await;
        link.run(async |db| commit(db, dispatch, event).await).await
    }
}

impl Handler for Publisher {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(async move {
            let Some(event) = arguments(dispatch) else {
                return Verdict::rejected("this task is for the publish steps of flows");
            };
            let verdict = match self.publish(dispatch, event).await {
                Ok(verdict) => verdict,
                Err(error) => return Verdict::unavailable(error.to_string()),
            };
            if matches!(verdict, Verdict::Delivered { .. }) {
                dispatch.report(Report {
                    ending: Ending::Recorded,
                    ..Report::default()
                });
            }
            verdict
        })
    }
}

/// The event to publish, or `None` if the dispatch does not come from a `publish` step.
fn arguments(dispatch: &Dispatch) -> Option<Arguments> {
    let body: Body = serde_json::from_str(dispatch.data()).ok()?;
    let step = dispatch.step.as_ref()?;
    let cause = &dispatch.event;
    // An event that names no aggregate belongs to its run.
    let aggregate_id = if body.aggregate_type.is_some() {
        body.aggregate_id.as_ref().map(as_text).unwrap_or_default()
    } else {
        step.run_id.to_string()
    };
    Some(Arguments {
        event_type: body.r#type,
        event_version: body.version,
        aggregate_id,
        aggregate_type: body.aggregate_type.unwrap_or(runs::AGGREGATE.to_owned()),
        payload: body.payload.get().to_owned(),
        metadata: body.metadata.map(|json| json.get().to_owned()),
        tenant_id: cause.tenant_id.clone(),
        correlation_id: cause.correlation_id.clone(),
        causation_id: Some(cause.event_id),
        traceparent: dispatch.traceparent.clone(),
        ..Arguments::default()
    })
}

/// A string gives its contents, null gives nothing, and any other value gives its JSON text.
fn as_text(json: &Json) -> String {
    match serde_json::from_str::<Option<String>>(json.get()) {
        Ok(text) => text.unwrap_or_default(),
        Err(_) => json.get().to_owned(),
    }
}

/// Publishes the event and marks the dispatch `sent`, in one transaction.
async fn commit(
    connection: &mut Connection,
    dispatch: &Dispatch,
    event: Arguments,
) -> store::Result<Verdict> {
    let mut db = connection.begin().await?;
    publish::wait_for_no_lock(&mut db).await?;
    let appended = ledger::publish::append(&mut db, event).await;
    let verdict = match appended.map_err(store::Error::from) {
        Ok(event_id) => {
            let result = format!(r#"{{"event_id":"{event_id}"}}"#);
            let is_held = outcomes::record_own(&mut db, Lease::of(dispatch), Some(&result)).await?;
            if is_held {
                db.commit().await?;
                return Ok(Verdict::Delivered { result: None });
            }
            Verdict::retry("the lease was lost")
        }
        Err(error) if error.sqlstate() == LOCK_NOT_AVAILABLE => {
            Verdict::unavailable("another transaction holds the event's aggregate")
        }
        Err(error) if error.is_about_data() => Verdict::rejected(error.to_string()),
        Err(error) => return Err(error),
    };
    db.rollback().await?;
    Ok(verdict)
}
