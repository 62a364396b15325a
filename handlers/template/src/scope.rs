//! An event in the forms in which templates read it.

use std::cell::OnceCell;
use std::sync::Arc;

use minijinja::Value;
use outboxd_contract::Event;
use outboxd_cpu::{PARSE_BYTE, SKIM_BYTE, spend};
use serde_json::value::RawValue;

use crate::digits::Digits;
use crate::error::Error;
use crate::event::Columns;
use crate::json::column;

/// What the templates of one event share. Each form of the event is made when a template first
/// needs it, and then serves every later template.
pub struct Scope<'a> {
    event: &'a Event,
    /// A JSON object of extra variables.
    extra: Option<&'a str>,
    /// The event as JSON, for plain paths.
    event_json: OnceCell<Box<RawValue>>,
    /// The event as template values, for everything else.
    context: OnceCell<Context>,
}

/// What the engine needs to run a template.
pub(crate) struct Context {
    /// A map of every variable.
    pub(crate) variables: Value,
    pub(crate) digits: Arc<Digits>,
}

impl<'a> From<&'a Event> for Scope<'a> {
    fn from(event: &'a Event) -> Self {
        Self::new(event, None)
    }
}

impl<'a> Scope<'a> {
    /// `extra` is a JSON object. Templates see its members as variables, beside `event` and
    /// `payload`.
    pub fn new(event: &'a Event, extra: Option<&'a str>) -> Self {
        Self {
            event,
            extra,
            event_json: OnceCell::new(),
            context: OnceCell::new(),
        }
    }

    pub(crate) fn extra_json(&self) -> Result<&RawValue, Error> {
        let extra = self.extra.unwrap_or("{}");
        spend(extra.len() * SKIM_BYTE)?;
        Ok(serde_json::from_str(extra)?)
    }

    pub(crate) fn payload_json(&self) -> Result<&RawValue, Error> {
        spend(self.event.payload.len() * SKIM_BYTE)?;
        Ok(column(&self.event.payload)?)
    }

    pub(crate) fn event_json(&self) -> Result<&RawValue, Error> {
        if let Some(json) = self.event_json.get() {
            return Ok(json);
        }
        spend(self.event_bytes() * SKIM_BYTE)?;
        let json = serde_json::value::to_raw_value(self.event)?;
        Ok(self.event_json.get_or_init(|| json))
    }

    pub(crate) fn context(&self) -> Result<&Context, Error> {
        if let Some(context) = self.context.get() {
            return Ok(context);
        }
        let extra = self.extra_json()?;
        spend((self.event_bytes() + extra.get().len()) * PARSE_BYTE)?;
        let context = Context::new(self.event, extra)?;
        Ok(self.context.get_or_init(|| context))
    }

    /// The size of the event's JSON columns, which are all that can be large.
    fn event_bytes(&self) -> usize {
        let event = self.event;
        event.payload.len() + event.metadata.len() + event.actor_metadata.len()
    }
}

impl Context {
    fn new(event: &Event, extra: &RawValue) -> Result<Self, Error> {
        let mut digits = Digits::default();
        let payload = digits.read(column(&event.payload)?, 1)?;
        let metadata = digits.read(column(&event.metadata)?, 1)?;
        let actor_metadata = digits.read(column(&event.actor_metadata)?, 1)?;
        let extra = digits.read_members(extra.get(), 0)?;
        let digits = Arc::new(digits);

        let columns = Columns {
            event: event.clone(),
            payload: payload.clone(),
            metadata,
            actor_metadata,
        };
        let built_in = [
            ("event", Value::from_object(columns)),
            ("payload", payload),
            (
                Digits::VARIABLE,
                Value::from_dyn_object(Arc::clone(&digits)),
            ),
        ];
        // The built-in variables come last, so that no extra variable can replace them.
        let built_in = built_in.map(|(name, value)| (name.to_owned(), value));
        let variables = Value::from_pairs(extra.into_iter().chain(built_in));
        Ok(Self { variables, digits })
    }
}
