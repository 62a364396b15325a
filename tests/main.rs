//! One binary, a file per promise. Each test has its own database, on a PostgreSQL that the binary
//! starts.

#![allow(
    clippy::unwrap_used,
    reason = "in a test's helpers, as in a test, a panic is the failure"
)]

mod application_first;
mod connection_strings;
mod encodings;
mod failovers;
mod recording;
mod replication;
mod rolling_deploys;
mod stalls;
mod support;

mod api_access;
mod api_endpoints;
mod api_events;
mod api_input;
mod api_operations;
mod apply;
mod breaker;
mod brokers;
mod bus;
mod claims;
mod client;
mod codegen;
mod commands;
mod configuration;
mod connections;
mod console;
mod consumers;
mod crashes;
mod cursors;
mod definitions;
mod deployment;
mod dev;
mod doctor;
mod email_content;
mod email_delivery;
mod event_queries;
mod event_types;
mod fan_out;
mod faults;
mod finding;
mod flow_check;
mod flow_crashes;
mod flow_failures;
mod flow_waits;
mod flows;
mod handlers;
mod hanging;
// It finds a process's threads in /proc.
#[cfg(target_os = "linux")]
mod heavy_work;
mod http_connector;
mod idempotency;
mod inbound;
mod isolation;
mod leases;
mod library;
mod limits;
mod live_changes;
mod loading;
mod logs;
mod long_waits;
mod metrics;
mod migrations;
mod name_lookups;
mod operations;
mod order;
mod order_under_faults;
mod outages;
mod pausing;
mod postgres_connector;
mod privileges;
mod probes;
mod projections;
mod publish_arguments;
mod publish_refusals;
mod publishing;
mod replay;
mod retention;
mod retries;
mod scaling;
mod schedules;
mod schema_code;
mod schema_locks;
mod shutdown;
mod traces;
mod tutorial;
mod upgrades;
mod waiting_lanes;
mod webhook_requests;
mod webhook_responses;
