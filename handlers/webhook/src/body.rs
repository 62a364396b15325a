//! The JSON that is sent. The data is copied in as text, so every digit of it arrives.

use std::io::Write;

use chrono::SecondsFormat;
use outboxd_contract::{Dispatch, Event};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

/// What a CloudEvents `source`, which is a URI reference, cannot hold as it is.
const NOT_IN_URI: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/').remove(b':').remove(b'@');

/// The envelope around the data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `type`, `timestamp` and `data`, as Standard Webhooks recommends, with the event's identity.
    Standard,
    /// CloudEvents 1.0 in structured mode.
    CloudEvents,
}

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

#[derive(Serialize)]
struct CloudEvent<'a> {
    specversion: &'static str,
    id: uuid::Uuid,
    source: String,
    r#type: &'a str,
    subject: &'a str,
    time: String,
    datacontenttype: &'static str,
    eventversion: i32,
    aggregatetype: &'a str,
    /// Text, because a CloudEvents integer has 32 bits.
    aggregateseq: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    tenantid: Option<&'a str>,
}

impl Format {
    pub(crate) fn content_type(self) -> &'static str {
        match self {
            Self::Standard => "application/json",
            Self::CloudEvents => "application/cloudevents+json",
        }
    }

    pub(crate) fn body(self, dispatch: &Dispatch) -> std::io::Result<Vec<u8>> {
        let data = dispatch.data();
        let mut body = Vec::with_capacity(data.len() + 320);
        match self {
            Self::Standard => serde_json::to_writer(&mut body, &standard(&dispatch.event))?,
            Self::CloudEvents => serde_json::to_writer(&mut body, &cloud_event(&dispatch.event))?,
        }
        // Reopen the envelope for its last member.
        body.pop();
        write!(body, r#","data":{data}}}"#)?;
        Ok(body)
    }
}

fn occurred_at(event: &Event) -> String {
    event.occurred_at.to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

fn standard(event: &Event) -> Standard<'_> {
    Standard {
        id: event.uid,
        r#type: &event.event_type,
        timestamp: occurred_at(event),
        version: event.event_version,
        aggregate: Aggregate { r#type: &event.aggregate_type, id: &event.aggregate_id, seq: event.aggregate_seq },
        tenant_id: event.tenant_id.as_deref(),
    }
}

fn cloud_event(event: &Event) -> CloudEvent<'_> {
    let source = event.source.as_deref().filter(|source| !source.is_empty()).unwrap_or("outboxd");
    CloudEvent {
        specversion: "1.0",
        id: event.uid,
        source: utf8_percent_encode(source, NOT_IN_URI).to_string(),
        r#type: &event.event_type,
        subject: &event.aggregate_id,
        time: occurred_at(event),
        datacontenttype: "application/json",
        eventversion: event.event_version,
        aggregatetype: &event.aggregate_type,
        aggregateseq: event.aggregate_seq.to_string(),
        tenantid: event.tenant_id.as_deref(),
    }
}
