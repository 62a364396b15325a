//! One binary, a file per promise. Each test has its own database, on a PostgreSQL that the binary starts.

#![allow(clippy::unwrap_used, reason = "in a test's helpers, as in a test, a panic is the failure")]

mod support;

mod apply;
mod breaker;
mod brokers;
mod bus;
mod claims;
mod codegen;
mod commands;
mod configuration;
mod connections;
mod consumers;
mod crashes;
mod cursors;
mod deployment;
mod dev;
mod doctor;
mod email_content;
mod email_delivery;
mod event_queries;
mod event_types;
mod fan_out;
mod flow_check;
mod flow_crashes;
mod flow_waits;
mod flows;
mod handlers;
mod http_connector;
mod idempotency;
mod isolation;
mod leases;
mod library;
mod limits;
mod loading;
mod logs;
mod metrics;
mod migrations;
mod order;
mod order_under_faults;
mod pausing;
mod postgres_connector;
mod privileges;
mod probes;
mod projections;
mod publishing;
mod replay;
mod retention;
mod retries;
mod scaling;
mod schedules;
mod shutdown;
mod traces;
mod webhook_requests;
mod webhook_responses;
