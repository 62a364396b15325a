//! The handler of a flow's `publish` steps. The event commits with the end of its dispatch, so it is published once.
//! It has a connection of its own, as an application may hold the event's aggregate.

use outboxd_contract::{Attempt, Dispatch, Ending, Handler, Report, Verdict};
use outboxd_flow::Json;
use serde::Deserialize;
use sqlx::Connection as _;
use tokio::sync::Mutex;

use crate::config::DatabaseUrl;
use crate::ledger::{self, runs};
use crate::store::claims::Lease;
use crate::store::publish::{self, Arguments};
use crate::store::{self, Connection, Link, outcomes};

pub(super) struct Publisher(Mutex<Link>);

/// The step's keys, filled in.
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
    pub(super) fn new(url: &DatabaseUrl) -> Self {
        Self(Mutex::new(Link::new(url, "publisher".to_owned())))
    }
}

impl Handler for Publisher {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(async move {
            let Some(event) = arguments(dispatch) else {
                return Verdict::rejected("this task is for the publish steps of flows");
            };
            let outcome = self
                .0
                .lock()
                .await
                .run(async |db| commit(db, dispatch, event).await)
                .await;
            if let Ok(Verdict::Delivered { .. }) = outcome {
                dispatch.report(Report {
                    ending: Ending::Recorded,
                    ..Report::default()
                });
            }
            outcome.unwrap_or_else(|error| Verdict::unavailable(error.to_string()))
        })
    }
}

fn arguments(dispatch: &Dispatch) -> Option<Arguments> {
    let (body, step, cause) = (
        serde_json::from_str::<Body>(dispatch.data()).ok()?,
        dispatch.step.as_ref()?,
        &dispatch.event,
    );
    let text = |json: Json| {
        serde_json::from_str::<Option<String>>(json.get())
            .unwrap_or(Some(json.get().to_owned()))
            .unwrap_or_default()
    };
    Some(Arguments {
        event_type: body.r#type,
        event_version: body.version,
        aggregate_id: match &body.aggregate_type {
            Some(_) => body.aggregate_id.map(text).unwrap_or_default(),
            None => step.run_id.to_string(),
        },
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

async fn commit(
    connection: &mut Connection,
    dispatch: &Dispatch,
    event: Arguments,
) -> store::Result<Verdict> {
    let mut db = connection.begin().await?;
    publish::wait_for_no_lock(&mut db).await?;
    let verdict = match ledger::publish::append(&mut db, event)
        .await
        .map_err(store::Error::from)
    {
        Ok(event_id) => {
            let (lease, result) = (
                Lease {
                    id: dispatch.id,
                    token: dispatch.lease_token,
                },
                format!(r#"{{"event_id":"{event_id}"}}"#),
            );
            if outcomes::record_own(&mut db, lease, Some(&result)).await? {
                db.commit().await?;
                return Ok(Verdict::Delivered { result: None });
            }
            Verdict::retry("the lease was lost")
        }
        Err(error) if error.sqlstate() == "55P03" => {
            Verdict::unavailable("another transaction holds the event's aggregate")
        }
        Err(error) if error.is_about_data() => Verdict::rejected(error.to_string()),
        Err(error) => return Err(error),
    };
    db.rollback().await?;
    Ok(verdict)
}
