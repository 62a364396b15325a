//! Keeps the computation of outboxd off the threads of the async runtime.

pub mod panics;
