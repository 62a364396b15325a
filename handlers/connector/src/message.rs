//! Turning a dispatch into what a connector sends.

use outboxd_contract::{Dispatch, Verdict};
use outboxd_template::Text;

/// What a broker gets.
pub(crate) struct Message<'a> {
    pub(crate) id: String,
    pub(crate) body: Vec<u8>,
    dispatch: &'a Dispatch,
}

impl<'a> Message<'a> {
    pub(crate) fn new(dispatch: &'a Dispatch) -> Result<Self, Verdict> {
        let body = dispatch.body().map_err(|error| {
            Verdict::rejected(format!("the body could not be written: {error}"))
        })?;
        Ok(Self {
            id: dispatch.message_id(),
            body,
            dispatch,
        })
    }

    /// The names and values of the headers that every broker gets.
    pub(crate) fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let always = [
            ("dispatch_id", self.id.as_str()),
            ("event_type", self.dispatch.event.event_type.as_str()),
        ];
        let traceparent = self.dispatch.traceparent.as_deref();
        let if_traced = traceparent.map(|value| ("traceparent", value));
        always.into_iter().chain(if_traced)
    }
}

/// Renders a template of the connector's settings. A failure names `key`, the template's key in
/// the configuration.
pub(crate) fn render(key: &str, template: &Text, dispatch: &Dispatch) -> Result<String, Verdict> {
    template
        .render(&dispatch.event)
        .map_err(|error| Verdict::rejected(format!("{key}: {error}")))
}
