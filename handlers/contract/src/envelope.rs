//! The JSON that webhooks and brokers receive. The data is copied in as text, so that no number in
//! it is rounded.

use chrono::SecondsFormat;
use serde::Serialize;

use crate::dispatch::Dispatch;

/// Room for a typical envelope, so that the body is allocated once.
const ENVELOPE_BYTES: usize = 320;

/// The standard envelope, without its `data`.
#[derive(Serialize)]
struct Standard<'a> {
    id: uuid::Uuid,
    r#type: &'a str,
    timestamp: String,
    version: i32,
    aggregate: Aggregate<'a>,
    tenant_id: Option<&'a str>,
}

#[derive(Serialize)]
struct Aggregate<'a> {
    r#type: &'a str,
    id: &'a str,
    seq: i64,
}

impl Dispatch {
    /// The body to send: the event's identity in the standard envelope, and the data.
    pub fn body(&self) -> serde_json::Result<Vec<u8>> {
        let event = &self.event;
        self.body_in(&Standard {
            id: event.uid,
            r#type: &event.event_type,
            timestamp: self.timestamp(),
            version: event.event_version,
            aggregate: Aggregate {
                r#type: &event.aggregate_type,
                id: &event.aggregate_id,
                seq: event.aggregate_seq,
            },
            tenant_id: event.tenant_id.as_deref(),
        })
    }

    /// The body in another envelope, to which `data` is added as the last member. The envelope must
    /// serialise to an object with at least one member.
    pub fn body_in(&self, envelope: &impl Serialize) -> serde_json::Result<Vec<u8>> {
        let data = self.data();
        let mut body = Vec::with_capacity(data.len() + ENVELOPE_BYTES);
        serde_json::to_writer(&mut body, envelope)?;
        // Take off the closing brace.
        body.pop();
        body.extend_from_slice(br#","data":"#);
        body.extend_from_slice(data.as_bytes());
        body.push(b'}');
        Ok(body)
    }

    /// When the event occurred, per RFC 3339.
    pub fn timestamp(&self) -> String {
        self.event
            .occurred_at
            .to_rfc3339_opts(SecondsFormat::AutoSi, true)
    }

    /// The id by which any receiver drops repeats.
    pub fn message_id(&self) -> String {
        format!("msg_{}", self.uid.simple())
    }
}
