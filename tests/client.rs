//! The client crate publishes what SQL publishes, and the in-memory bus agrees with both.
