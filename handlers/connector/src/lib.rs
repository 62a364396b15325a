//! The connectors of outboxd. Each connects when it first has a message to send, so a server that
//! is down holds up nothing but its own messages.

mod address;
pub mod amqp;
pub mod http;
#[cfg(feature = "kafka")]
pub mod kafka;
mod link;
mod message;
pub mod nats;
pub mod postgres;
pub mod redis;

pub use address::Address;
pub use link::Connector;
