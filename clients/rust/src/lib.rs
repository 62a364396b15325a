#![doc = include_str!("../README.md")]

mod arguments;
#[cfg(feature = "causation")]
mod cause;
mod event;
mod json;
mod publish;
mod refusal;
#[cfg(feature = "validation")]
mod schemas;
mod statements;
mod storage;
#[cfg(feature = "tracing")]
mod trace;
#[cfg(feature = "validation")]
mod validation;

pub use event::NewEvent;
pub use publish::{publish, publish_many};

/// What the crate `outboxd` needs beyond the public API. Any release may change these items.
#[doc(hidden)]
pub mod internal {
    pub use crate::arguments::{Argument, Arguments, SqlType, to_json_array};
    #[cfg(feature = "causation")]
    pub use crate::cause::{Cause, with_cause};
    pub use crate::event::into_arguments;
    pub use crate::publish::{append, append_many};
    pub use crate::refusal::{Refusal, database_error};
    #[cfg(feature = "validation")]
    pub use crate::schemas::{Schemas, any_object, compile, steps};
    pub use crate::statements::{call_publish, call_publish_many};
    pub use crate::storage::{has_nul, stored_time};
}
