//! The checks and defaults of the arguments of `publish`, as `prepare_event` has them in
//! schema/publish.sql. The checks are in the same order, and have the same messages.

use std::ops::RangeInclusive;

use chrono::{DateTime, Utc};
use outboxd_client::internal::{
    Arguments, Refusal, database_error, has_nul, stored_time, to_json_array,
};
use outboxd_contract::Event;
use uuid::Uuid;

use super::jsonb::Jsonb;
use super::uid;
use crate::config::EventType;

const MAX_PAYLOAD_BYTES: usize = 4 << 20;
const MAX_METADATA_BYTES: usize = 1 << 20;
/// From 0001-01-01 00:00:00 to 9999-12-31 23:59:59, in microseconds of Unix time.
const OCCURRED_AT: RangeInclusive<i64> = -62_135_596_800_000_000..=253_402_300_799_000_000;

/// An event that is not yet in the ledger. It still lacks its `event_id` and its `aggregate_seq`.
pub(super) struct Draft {
    pub(super) event: Event,
    pub(super) payload: Jsonb,
    pub(super) metadata: Jsonb,
    pub(super) actor_metadata: Jsonb,
}

impl Draft {
    /// Fills in the defaults, and checks the arguments. `declared` is the event's type, if it is
    /// declared.
    pub(super) fn new(given: &Arguments, declared: Option<&EventType>) -> sqlx::Result<Self> {
        let payload = Jsonb::parse(&given.payload)?;
        let metadata = Jsonb::parse(given.metadata.as_deref().unwrap_or("{}"))?;
        let actor_metadata = Jsonb::parse(given.actor_metadata.as_deref().unwrap_or("{}"))?;
        // The JSON arguments have no NUL, so one that is found here is in a text.
        if has_nul(&to_json_array(std::slice::from_ref(given))?) {
            let message = r#"invalid byte sequence for encoding "UTF8": 0x00"#;
            return Err(database_error("22021", message));
        }

        let mut event = with_defaults(given.clone(), stored_time(Utc::now()))?;
        event.payload = payload.to_string();
        event.metadata = metadata.to_string();
        event.actor_metadata = actor_metadata.to_string();
        if let Some(declared) = declared {
            event.tier = declared.tier().to_owned();
            event.direction = declared.direction.map(str::to_owned);
        }
        if let Some(direction) = &event.direction {
            event.pool = Some(format!("events_{direction}"));
        }

        let draft = Self {
            event,
            payload,
            metadata,
            actor_metadata,
        };
        draft.check_subject()?;
        draft.check_options(given.expected_seq)?;
        draft.check_lengths()?;
        Ok(draft)
    }

    /// Checks what the event is, and what it is about.
    fn check_subject(&self) -> sqlx::Result<()> {
        let event = &self.event;
        check_required("event_type", &event.event_type, 255)?;
        if event.event_type.contains(is_forbidden_in_type) {
            return invalid("event_type cannot hold white space, a control character or *");
        }
        check_required("aggregate_type", &event.aggregate_type, 255)?;
        check_required("aggregate_id", &event.aggregate_id, 1024)?;
        if !self.payload.is_object() {
            let found = self.payload.type_name();
            return invalid(format!(
                "payload must be a JSON object; it is a JSON {found}"
            ));
        }
        if let Some(tenant_id) = &event.tenant_id
            && !(1..=255).contains(&tenant_id.len())
        {
            return invalid("tenant_id must be 1 to 255 bytes, or NULL for a system event");
        }
        Ok(())
    }

    fn check_options(&self, expected_seq: Option<i64>) -> sqlx::Result<()> {
        let event = &self.event;
        if event.event_version < 1 {
            return invalid("event_version must be 1 or more");
        }
        if expected_seq.is_some_and(|seq| seq < 0) {
            return invalid("expected_seq must be 0 or more");
        }
        if event.causation_id.is_some_and(|id| id < 1) {
            return invalid("causation_id must be an event_id");
        }
        match (event.tier.as_str(), event.direction.as_deref()) {
            ("audit", None) | ("domain", Some("inbound" | "change" | "outbound")) => {}
            ("audit", _) => return invalid("direction must be left out when tier is audit"),
            ("domain", _) => return invalid("direction must be inbound, change or outbound"),
            _ => return invalid("tier must be domain or audit"),
        }
        if !self.metadata.is_object() {
            return invalid("metadata must be a JSON object");
        }
        if !self.actor_metadata.is_object() {
            return invalid("actor_metadata must be a JSON object");
        }
        if event.metadata.len() + event.actor_metadata.len() > MAX_METADATA_BYTES {
            return invalid("metadata and actor_metadata are together over 1 MiB");
        }
        if !OCCURRED_AT.contains(&event.occurred_at.timestamp_micros()) {
            return invalid("occurred_at must be in the years 1 to 9999");
        }
        Ok(())
    }

    fn check_lengths(&self) -> sqlx::Result<()> {
        let event = &self.event;
        check_optional("actor_type", Some(&event.actor_type))?;
        check_optional("actor_id", Some(&event.actor_id))?;
        check_optional("actor_name", event.actor_name.as_deref())?;
        check_optional("source", event.source.as_deref())?;
        check_optional("request_id", Some(&event.request_id))?;
        if let Some(key) = &event.idempotency_key
            && !(1..=1024).contains(&key.len())
        {
            return invalid("idempotency_key must be 1 to 1024 bytes, or NULL");
        }
        check_optional("correlation_id", event.correlation_id.as_deref())?;
        if event.payload.len() > MAX_PAYLOAD_BYTES {
            return Err(Refusal::PayloadTooLarge.because(format!(
                "payload is {} bytes; the limit is 4 MiB ({MAX_PAYLOAD_BYTES} bytes)",
                event.payload.len()
            )));
        }
        Ok(())
    }
}

/// The event without its JSON, and as if its type were not declared.
fn with_defaults(given: Arguments, now: DateTime<Utc>) -> sqlx::Result<Event> {
    let uid = match &given.uid {
        Some(text) => uid::parse(text),
        None => Some(uid::generate(now)),
    };
    let Some(uid) = uid else {
        return invalid("uid must be a UUID or a ULID");
    };
    let tier = given.tier.as_deref().unwrap_or("domain");
    let tier = tier.to_ascii_lowercase();
    let direction = match given.direction {
        Some(direction) => Some(direction.to_ascii_lowercase()),
        None if tier == "domain" => Some("change".to_owned()),
        None => None,
    };

    let mut event = Event::default();
    event.uid = uid;
    event.event_type = given.event_type;
    event.event_version = given.event_version.unwrap_or(1);
    event.aggregate_type = given.aggregate_type;
    event.aggregate_id = given.aggregate_id;
    event.tenant_id = given.tenant_id;
    event.tier = tier;
    event.direction = direction;
    event.actor_type = given.actor_type.unwrap_or("system".to_owned());
    event.actor_id = given.actor_id.unwrap_or("system".to_owned());
    event.actor_name = given.actor_name;
    event.source = given.source;
    event.request_id = given.request_id.unwrap_or(Uuid::new_v4().to_string());
    event.idempotency_key = given.idempotency_key;
    event.correlation_id = given.correlation_id;
    event.causation_id = given.causation_id;
    // W3C says to drop a malformed trace context, and not the request that has it.
    event.traceparent = given.traceparent.filter(|text| is_traceparent(text));
    event.occurred_at = given.occurred_at.map_or(now, stored_time);
    event.recorded_at = now;
    Ok(event)
}

/// Whether the text is four fields of lower-case hexadecimal digits, of the right lengths.
fn is_traceparent(text: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-');
    let field_lengths = text.split('-').map(str::len);
    text.bytes().all(is_allowed) && field_lengths.eq([2, 32, 16, 2])
}

/// Which characters beyond ASCII are white space depends on the database's locale. This follows
/// the UTF-8 locales of glibc, where a no-break space is not.
fn is_forbidden_in_type(character: char) -> bool {
    if matches!(character, '\u{a0}' | '\u{2007}' | '\u{202f}') {
        return false;
    }
    character == '*' || character.is_whitespace() || character.is_control()
}

fn check_required(name: &str, text: &str, max_bytes: usize) -> sqlx::Result<()> {
    if text.trim_matches(' ').is_empty() {
        return invalid(format!("{name} is missing or empty"));
    }
    if text.len() > max_bytes {
        return invalid(format!("{name} is over {max_bytes} bytes"));
    }
    Ok(())
}

fn check_optional(name: &str, text: Option<&str>) -> sqlx::Result<()> {
    if text.is_some_and(|text| text.len() > 1024) {
        return invalid(format!("{name} is over 1024 bytes"));
    }
    Ok(())
}

fn invalid<T>(problem: impl std::fmt::Display) -> sqlx::Result<T> {
    Err(Refusal::InvalidArgument.because(problem))
}
