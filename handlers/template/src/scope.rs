//! An event as templates read it. Each form is made when it is first needed, and serves every template after that.

use std::cell::OnceCell;
use std::sync::Arc;

use minijinja::Value;
use outboxd_contract::Event;
use serde_json::value::RawValue;

use crate::Error;
use crate::values::{self, Digits};

/// What one event's templates share.
pub struct Scope<'a> {
    event: &'a Event,
    /// A JSON object of more variables.
    more: Option<&'a str>,
    json: OnceCell<Box<RawValue>>,
    variables: OnceCell<(Value, Arc<Digits>)>,
}

impl<'a> From<&'a Event> for Scope<'a> {
    fn from(event: &'a Event) -> Self {
        Self::new(event, None)
    }
}

impl<'a> Scope<'a> {
    /// `more` is a JSON object, whose members templates see beside `event` and `payload`.
    pub fn new(event: &'a Event, more: Option<&'a str>) -> Self {
        Self {
            event,
            more,
            json: OnceCell::new(),
            variables: OnceCell::new(),
        }
    }

    pub(crate) fn more(&self) -> Result<&RawValue, Error> {
        Ok(serde_json::from_str(self.more.unwrap_or("{}"))?)
    }

    pub(crate) fn payload(&self) -> Result<&RawValue, Error> {
        values::object(&self.event.payload)
    }

    pub(crate) fn json(&self) -> Result<&RawValue, Error> {
        made(&self.json, || {
            Ok(serde_json::value::to_raw_value(self.event)?)
        })
        .map(|json| &**json)
    }

    pub(crate) fn variables(&self) -> Result<&(Value, Arc<Digits>), Error> {
        made(&self.variables, || values::scope(self.event, self.more()?))
    }
}

fn made<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T, Error>) -> Result<&T, Error> {
    cell.get()
        .map_or_else(|| make().map(|value| cell.get_or_init(|| value)), Ok)
}
