//! Templates for outboxd's handlers, in minijinja, over the variables `event` and `payload`.
//!
//! There are three kinds. A [`Text`] yields text, a [`Shape`] yields JSON, and [`is_true`]
//! evaluates a condition. Each reads the event through a [`Scope`].
//!
//! A number that a template only passes on keeps its digits: `19.90` does not become `19.9`.
//!
//! Rendering reports its cost to [`outboxd_cpu`] as it goes, and fails early in a trial that it is
//! too heavy for.

mod condition;
mod depth;
mod digits;
mod engine;
mod error;
mod event;
mod inspect;
mod json;
mod namespaces;
mod path;
mod scope;
mod shape;
mod syntax;
mod text;

pub use condition::is_true;
pub use engine::spend_on_compiling;
pub use error::Error;
pub use inspect::{event_fields, variables};
pub use scope::Scope;
pub use shape::Shape;
pub use syntax::{is_template, lone_expression};
pub use text::{Escape, Text};

/// The most bytes that one template may produce.
const MAX_OUTPUT: usize = 8 << 20;
/// The deepest JSON that is taken apart. A plain path can still copy a deeper value whole.
const MAX_DEPTH: usize = 128;

#[cfg(test)]
mod tests;
