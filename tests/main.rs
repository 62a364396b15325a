//! One binary, a file per promise. Each test has its own database, on a PostgreSQL that the binary starts.

#![allow(clippy::unwrap_used, reason = "in a test's helpers, as in a test, a panic is the failure")]

mod support;

mod apply;
mod claims;
mod commands;
mod configuration;
mod crashes;
mod cursors;
mod dev;
mod fan_out;
mod handlers;
mod leases;
mod loading;
mod migrations;
mod publishing;
mod retries;
mod shutdown;
mod webhook_requests;
mod webhook_responses;
