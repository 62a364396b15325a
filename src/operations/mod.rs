//! What an operator can ask for. The commands and the HTTP routes both go through here.
//!
//! A command or a route parses its input, calls an operation, and renders the result. Every rule
//! about what is allowed is in the operation, so the two cannot disagree. Where they are meant to
//! differ, as in the size of a page or the tenant that a token is confined to, the difference is
//! an argument.
//!
//! An operation runs on the connection that it is given. The API calls every change inside a
//! transaction, to which it adds an audit event that names the token.

pub(crate) mod consumers;
pub(crate) mod controls;
pub(crate) mod destinations;
pub(crate) mod dispatches;
pub(crate) mod endpoints;
mod error;
pub(crate) mod events;
mod page;
pub(crate) mod replays;
pub(crate) mod runs;
mod scope;
pub(crate) mod status;
pub(crate) mod subscriptions;

pub(crate) use error::{Error, Result, split_store_error};
pub(crate) use page::{Page, Paging};
pub(crate) use scope::Scope;
