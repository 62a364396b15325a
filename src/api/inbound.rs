//! Inbound webhooks. The event is committed before the sender hears of success.

use std::borrow::Cow;
use std::collections::HashMap;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use outboxd_client::internal::{Arguments, to_json_array};
use outboxd_cpu::{Owner, PARSE_BYTE};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::input::{self, Segment};
use super::log::RateLimitedLog;
use super::publish::Published;
use super::{Answer, Problem, Shared};
use crate::config::Source;
use crate::policy::inbound::{Labels, Refusal, Scheme};
use crate::policy::redact::redact;
use crate::store::{self, Id, Pool, events, publish};

/// The longest `request_id` that `publish` takes.
const MAX_REQUEST_ID_BYTES: usize = 1024;
/// The SQLSTATE of `uid_reuse`.
const UID_REUSE: &str = "OB004";

/// What the sender calls a webhook.
struct Identity {
    id: String,
    kind: String,
}

/// A webhook that is ready to publish.
struct InboundEvent {
    uid: String,
    /// The arguments of `publish`, as a JSON array of one.
    json: String,
}

/// Take a signed webhook from one of the configuration's sources
#[utoipa::path(
    post,
    path = "/in/{source}",
    params(("source" = String, Path)),
    request_body = Object,
    responses((status = 200, body = Published))
)]
pub(super) async fn receive(
    api: Shared,
    Segment(name): Segment<String>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Published> {
    let Some(source) = api.sources.get(&name) else {
        return Err(Problem::not_found("such source"));
    };
    let body = input::body(&api.inbound_memory, &headers, body).await?;
    let owner = Owner::new(("inbound", &name), None);
    let cost = body.bytes.len() * PARSE_BYTE;
    let source = source.clone();
    // The body comes back, because it must count against the memory until the event is stored.
    let read = move || (read_event(name, &source, &headers, &body.bytes), body);
    let (event, _body) = outboxd_cpu::run_once(owner, cost, read).await;
    match publish_once(&api.writers, &event?).await? {
        Some(event_id) => Ok(Json(Published { event_id })),
        None => Err(Problem::unavailable("the event was not stored")),
    }
}

/// Verifies a request to the source `name`, and makes an event of it.
fn read_event(
    name: String,
    source: &Source,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<InboundEvent, Problem> {
    let header = |name: &str| input::text(headers, name);
    let now = chrono::Utc::now().timestamp();
    let labels = source
        .scheme
        .verify(header, body, now, source.tolerance)
        .map_err(|refusal| refuse(&name, refusal))?;

    let form_field = github_form_field(&source.scheme, body);
    let json = match &form_field {
        Some(field) => input::object(field.as_bytes())?,
        None => input::object(body)?,
    };
    let identity = identify(labels, json)?;
    let uid = uid_of(&name, &identity.id);
    let request_id = header("x-request-id").filter(|id| id.len() <= MAX_REQUEST_ID_BYTES);
    let event = Arguments {
        event_type: event_type(&name, &identity.kind),
        aggregate_type: name.clone(),
        aggregate_id: identity.id,
        payload: redact(json, &source.redact),
        tenant_id: source.tenant.clone(),
        uid: Some(uid.clone()),
        direction: Some("inbound".to_owned()),
        actor_type: Some("source".to_owned()),
        actor_id: Some(name.clone()),
        source: Some(name),
        request_id: request_id.map(str::to_owned),
        traceparent: header("traceparent").map(str::to_owned),
        ..Arguments::default()
    };
    let json = to_json_array(&[event]).map_err(store::Error::from)?;
    Ok(InboundEvent { uid, json })
}

/// Logs a webhook that failed verification, and gives the answer to it.
fn refuse(source: &str, refusal: Refusal) -> Problem {
    static LOG: RateLimitedLog = RateLimitedLog::new();
    LOG.warn(format_args!(
        "a webhook to the source {source} was refused: {refusal}"
    ));
    let code = if refusal == Refusal::Stale {
        "stale_timestamp"
    } else {
        "invalid_signature"
    };
    Problem::new(StatusCode::UNAUTHORIZED, code, refusal.to_string())
}

/// By default, GitHub sends its JSON as the one field of a form.
fn github_form_field<'a>(scheme: &Scheme, body: &'a [u8]) -> Option<Cow<'a, str>> {
    if !matches!(scheme, Scheme::GitHub(_)) || !body.starts_with(b"payload=") {
        return None;
    }
    let (_, json) = url::form_urlencoded::parse(body).next()?;
    Some(json)
}

/// Takes the id and the kind from the headers, or else from the body's `id` and `type`.
fn identify(labels: Labels<'_>, json: &RawValue) -> Result<Identity, Problem> {
    let fields: HashMap<String, &RawValue> = serde_json::from_str(json.get()).unwrap_or_default();
    let label_or_field = |label: Option<&str>, key: &str| match label {
        Some(label) => Some(label.to_owned()),
        None => serde_json::from_str::<String>(fields.get(key)?.get()).ok(),
    };
    let Some(id) = label_or_field(labels.id, "id") else {
        return Err(Problem::invalid("the body has no id"));
    };
    let kind = match label_or_field(labels.kind, "type") {
        Some(kind) if !kind.is_empty() => kind,
        _ => "received".to_owned(),
    };
    Ok(Identity { id, kind })
}

/// `SOURCE.KIND`, with `_` for each character that an event type cannot hold.
fn event_type(source: &str, kind: &str) -> String {
    let is_forbidden = |c: char| c == '*' || c.is_whitespace() || c.is_control();
    format!("{source}.{}", kind.replace(is_forbidden, "_"))
}

/// A uid that follows from the sender's id. The ledger remembers a uid for ever, so a repeat is
/// recognised however late it comes.
fn uid_of(source: &str, sender_id: &str) -> String {
    let digest = Sha256::digest(serde_json::json!(["inbound", source, sender_id]).to_string());
    let bytes = std::array::from_fn(|index| digest[index]);
    let uid = uuid::Builder::from_custom_bytes(bytes).into_uuid();
    uid.to_string()
}

/// Publishes the event, and gives its id. For a repeat, it gives the id of the first.
async fn publish_once(pool: &Pool, event: &InboundEvent) -> store::Result<Option<Id>> {
    let InboundEvent { uid, json } = event;
    let published = pool
        .run(async |db| publish::publish_own(db, json).await)
        .await;
    match published {
        Ok(mut event_ids) => Ok(event_ids.pop()),
        // A sender's repeat may differ in its details, and is a repeat all the same.
        Err(error) if error.sqlstate() == UID_REUSE => {
            let first = pool.run(async |db| events::get(db, uid).await).await?;
            Ok(first.map(|first| first.event_id))
        }
        Err(error) => Err(error),
    }
}
