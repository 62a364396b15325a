//! Loads and validates the configuration, and reports every mistake in it at once.
//!
//! `load` parses each file with `yaml`, and walks the tree with `reader`. A module for each section
//! checks its keys with `values`, and fills in the types of `model`. `request` gives the same
//! modules the definitions that come through the API.

mod connectors;
mod credentials;
mod database;
mod email;
pub(crate) mod encoding;
mod endpoints;
mod event_types;
mod flows;
mod folder;
mod http;
mod json_schema;
mod limits;
mod load;
mod mail;
mod model;
mod names;
mod problem;
mod reader;
pub(crate) mod request;
mod retry;
mod runtime_endpoint;
mod schedule;
mod scope;
mod settings;
mod shape;
mod subscriptions;
mod tasks;
mod templates;
pub(crate) mod values;
pub(crate) mod variables;
mod yaml;

pub(crate) use database::DatabaseUrl;
pub(crate) use folder::passed_over;
pub(crate) use load::{
    load, load_event_types, load_without_secrets, locate, parse, parse_with_flow,
    parse_without_secrets,
};
pub(crate) use model::{
    Config, ConnectorSettings, EventType, LedgerRules, Role, Source, Subscription, Token,
    WorkerSettings,
};
pub use problem::ConfigError;
pub(crate) use problem::{Problem, nearest};
pub(crate) use runtime_endpoint::RuntimeEndpoint;
pub(crate) use values::task_name;
pub(crate) use variables::process_environment;

#[cfg(test)]
mod tests;
