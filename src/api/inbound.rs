//! Inbound webhooks. The event is committed before the sender hears of success.

use std::collections::HashMap;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use outboxd_client::internal::to_json_array;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::input::{self, Segment};
use super::problem::Hush;
use super::publish::Published;
use super::{Answer, Problem, Shared};
use crate::policy::inbound::{Labels, Refusal, Scheme};
use crate::policy::redact::redact;
use crate::store::publish::{self, Arguments};
use crate::store::{self, Connection, events};

/// Take a signed webhook from one of the configuration's sources
#[utoipa::path(post, path = "/in/{source}", params(("source" = String, Path)), request_body = Object, responses((status = 200, body = Published)))]
pub(super) async fn receive(
    api: Shared,
    Segment(name): Segment<String>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Published> {
    let source = api
        .sources
        .get(&name)
        .ok_or_else(|| Problem::not_found("such source"))?;
    let (body, header) = (
        input::body(&api.inbound_memory, &headers, body).await?,
        |name: &str| input::text(&headers, name),
    );
    let Labels { id, kind } = source
        .scheme
        .verify(
            header,
            &body.bytes,
            chrono::Utc::now().timestamp(),
            source.tolerance,
        )
        .map_err(|refusal| {
            static LOG: Hush = Hush::new();
            LOG.warn(format_args!(
                "a webhook to the source {name} was refused: {refusal}"
            ));
            let code = if refusal == Refusal::Stale {
                "stale_timestamp"
            } else {
                "invalid_signature"
            };
            Problem::new(StatusCode::UNAUTHORIZED, code, refusal.to_string())
        })?;

    // By default, GitHub sends its JSON as the one field of a form.
    let is_form = matches!(source.scheme, Scheme::GitHub(_)) && body.bytes.starts_with(b"payload=");
    let field = is_form
        .then(|| url::form_urlencoded::parse(&body.bytes).next())
        .flatten();
    let json = input::object(
        field
            .as_ref()
            .map_or(&body.bytes, |(_, json)| json.as_bytes()),
    )?;
    let fields: HashMap<String, &RawValue> = serde_json::from_str(json.get()).unwrap_or_default();
    let own = |key: &str| serde_json::from_str::<String>(fields.get(key)?.get()).ok();
    let id = id
        .map(str::to_owned)
        .or_else(|| own("id"))
        .ok_or_else(|| Problem::invalid("the body has no id"))?;
    let kind = kind
        .map(str::to_owned)
        .or_else(|| own("type"))
        .filter(|kind| !kind.is_empty())
        .unwrap_or("received".to_owned());

    // A uid is remembered for ever, and so is each sender's id.
    let digest: [u8; 32] =
        Sha256::digest(serde_json::json!(["inbound", name, id]).to_string()).into();
    let uid = uuid::Builder::from_custom_bytes(std::array::from_fn(|index| digest[index]))
        .into_uuid()
        .to_string();
    let event = Arguments {
        event_type: format!(
            "{name}.{}",
            kind.replace(
                |c: char| c == '*' || c.is_whitespace() || c.is_control(),
                "_"
            )
        ),
        aggregate_type: name.clone(),
        aggregate_id: id,
        payload: redact(json, &source.redact),
        tenant_id: source.tenant.clone(),
        uid: Some(uid.clone()),
        direction: Some("inbound".to_owned()),
        actor_type: Some("source".to_owned()),
        actor_id: Some(name.clone()),
        source: Some(name),
        request_id: header("x-request-id")
            .filter(|id| id.len() <= 1024)
            .map(str::to_owned),
        traceparent: header("traceparent").map(str::to_owned),
        ..Arguments::default()
    };
    let events = to_json_array(&[event]).map_err(store::Error::from)?;
    let event_id = match api
        .writers
        .run(async |db| publish::publish_own(db, &events).await)
        .await
    {
        // A sender's repeat may differ in its details.
        Err(error) if error.sqlstate() == "OB004" => api
            .writers
            .run(async |db: &mut Connection| events::get(db, &uid).await)
            .await?
            .map(|first| first.event_id),
        outcome => outcome?.pop(),
    };
    event_id
        .map(|event_id| Json(Published { event_id }))
        .ok_or_else(|| Problem::unavailable("the event was not stored"))
}
