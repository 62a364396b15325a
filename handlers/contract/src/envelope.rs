//! The JSON that webhooks and brokers get. The data is copied in as text, so every digit of it arrives.

use chrono::SecondsFormat;
use serde::Serialize;

use crate::{Dispatch, Event};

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
    /// The event's identity, and the data.
    pub fn body(&self) -> serde_json::Result<Vec<u8>> {
        let Event {
            uid,
            event_type,
            aggregate_type,
            aggregate_id,
            aggregate_seq,
            tenant_id,
            ..
        } = &self.event;
        self.body_in(&Standard {
            id: *uid,
            r#type: event_type,
            timestamp: self.timestamp(),
            version: self.event.event_version,
            aggregate: Aggregate {
                r#type: aggregate_type,
                id: aggregate_id,
                seq: *aggregate_seq,
            },
            tenant_id: tenant_id.as_deref(),
        })
    }

    /// `envelope`, an object with at least one member, with `data` as its last.
    pub fn body_in(&self, envelope: &impl Serialize) -> serde_json::Result<Vec<u8>> {
        let data = self.data();
        let mut body = Vec::with_capacity(data.len() + 320);
        serde_json::to_writer(&mut body, envelope)?;
        body.pop();
        for piece in [r#","data":"#, data, "}"] {
            body.extend_from_slice(piece.as_bytes());
        }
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
