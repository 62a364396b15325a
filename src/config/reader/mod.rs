//! Walks a tree of values. A value that is wrong is reported and read as `None`, so the walk always
//! goes on, and one pass finds every mistake.
//!
//! The tree comes from a YAML file or from a request to the API. The functions that check its keys
//! are the same for both.

mod context;
mod field;
mod section;

pub(super) use context::{Origin, Reader};
pub(super) use field::Field;
pub(super) use section::Section;
