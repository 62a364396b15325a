//! The connectors of outboxd. Each connects when it first has a message to send, so a server that
//! is down holds up nothing but its own messages.

// The quick build has no brokers, which alone use some of the shared code.
#![cfg_attr(outboxd_quick, allow(dead_code))]

mod address;
#[cfg(not(outboxd_quick))]
pub mod amqp;
pub mod http;
#[cfg(feature = "kafka")]
pub mod kafka;
mod link;
mod message;
#[cfg(not(outboxd_quick))]
pub mod nats;
pub mod postgres;
#[cfg(not(outboxd_quick))]
pub mod redis;

pub use address::Address;
pub use link::Connector;
