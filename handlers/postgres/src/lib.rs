//! Connecting to PostgreSQL with a connection string that means what it means to psql.
//!
//! The driver, sqlx, reads only some of libpq's parameters, and gives a few of them another meaning.
//! So this crate reads the string, chooses the host, and hands the driver plain options. Where the
//! driver cannot do what is asked, the connection goes through a relay in this process that can.

// The quick build has no relay, which alone uses some of the settings.
#![cfg_attr(outboxd_quick, allow(dead_code))]

mod attempt;
mod client;
mod connection_string;
mod defaults;
mod protection;
#[cfg_attr(outboxd_quick, path = "without_relay.rs")]
mod relay;
mod settings;
mod syntax;
mod values;

pub use client::Client;
pub use connection_string::{ConnectionString, Request};
