//! What an operator can ask for. The commands and the HTTP routes both go through here.
//!
//! A command or a route parses its input, calls one operation, and renders the result. Every rule
//! about what is allowed is in the operation, so the two cannot disagree. Where they are meant to
//! differ, as in the size of a page or the tenant that a token is confined to, the difference is
//! an argument.

pub(crate) mod dispatches;
pub(crate) mod endpoints;
mod error;
pub(crate) mod subscriptions;

pub(crate) use error::{Error, Result, split_store_error};
