//! The two forms of the JSON that is sent.

use outboxd_contract::Dispatch;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

/// The characters to escape in a CloudEvents `source`, which must be a URI reference.
const NOT_IN_URI: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/')
    .remove(b':')
    .remove(b'@');

/// The envelope around the data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `type`, `timestamp` and `data`, as Standard Webhooks recommends, with the event's identity.
    Standard,
    /// CloudEvents 1.0 in structured mode.
    CloudEvents,
}

/// The CloudEvents envelope, without its `data`.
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
    /// This is text, because a CloudEvents integer has only 32 bits.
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

    pub(crate) fn body(self, dispatch: &Dispatch) -> serde_json::Result<Vec<u8>> {
        match self {
            Self::Standard => dispatch.body(),
            Self::CloudEvents => dispatch.body_in(&cloud_event(dispatch)),
        }
    }
}

fn cloud_event(dispatch: &Dispatch) -> CloudEvent<'_> {
    let event = &dispatch.event;
    let source = match event.source.as_deref() {
        None | Some("") => "outboxd",
        Some(source) => source,
    };
    // A receiver may drop a message whose id it has seen. All the calls of a flow's run share one
    // event, so each of them uses the id of its own dispatch.
    let id = if dispatch.step.is_some() {
        dispatch.uid
    } else {
        event.uid
    };
    CloudEvent {
        specversion: "1.0",
        id,
        source: utf8_percent_encode(source, NOT_IN_URI).to_string(),
        r#type: &event.event_type,
        subject: &event.aggregate_id,
        time: dispatch.timestamp(),
        datacontenttype: "application/json",
        eventversion: event.event_version,
        aggregatetype: &event.aggregate_type,
        aggregateseq: event.aggregate_seq.to_string(),
        tenantid: event.tenant_id.as_deref(),
    }
}
