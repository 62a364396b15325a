//! The names of pools and destinations.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde_json::{Value, json};

/// Declares a type of name. A name is cheap to clone, and can be looked up in a map by its text.
macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(Arc<str>);

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(&self.0)
            }
        }
    };
}

name_type! {
    /// The name of one of the three `events_*` pools, or of a user's own pool.
    PoolName
}

name_type! {
    /// Where a dispatch goes. It is a kind and a name, as the database spells them:
    /// `webhook:billing`.
    Destination
}

impl PoolName {
    pub(crate) const BUILT_IN: [&str; 3] = ["events_inbound", "events_change", "events_outbound"];

    pub(crate) fn new(name: &str) -> Self {
        Self(name.into())
    }

    /// Whether the name is kept for the built-in pools, so that a user's own pool cannot have it.
    pub(crate) fn is_reserved(name: &str) -> bool {
        name.to_lowercase().starts_with("events_")
    }
}

/// The kinds of destination.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Webhook,
    Connector,
    Task,
    Flow,
}

impl Kind {
    fn prefix(self) -> &'static str {
        match self {
            Self::Webhook => "webhook:",
            Self::Connector => "connector:",
            Self::Task => "task:",
            Self::Flow => "flow:",
        }
    }
}

impl Destination {
    /// The built-in task that sends mail.
    pub(crate) const SEND_EMAIL: &str = "send_email";
    /// The built-in task behind a flow's `publish` step.
    pub(crate) const FLOW_PUBLISH: &str = "flow.publish";

    pub(crate) fn email() -> Self {
        Self::new(Kind::Task, Self::SEND_EMAIL)
    }

    pub(crate) fn is_email(&self) -> bool {
        self.0.strip_prefix("task:") == Some(Self::SEND_EMAIL)
    }

    pub(crate) fn new(kind: Kind, name: &str) -> Self {
        Self(format!("{}{name}", kind.prefix()).into())
    }

    /// The name within a destination as the database spells it, if that is of this kind.
    pub(crate) fn name_in(destination: &str, kind: Kind) -> Option<&str> {
        destination.strip_prefix(kind.prefix())
    }

    /// Whether the destination's dispatches go by default to the pool of their event. Those of any
    /// other destination go to `events_outbound`.
    pub(crate) fn follows_its_event(&self) -> bool {
        let is_flow = self.0.starts_with("flow:");
        let is_task = self.0.starts_with("task:");
        is_flow || (is_task && !self.is_email())
    }

    /// Whether the destination's dispatches can land in `pool` without a subscription that says so.
    pub(crate) fn may_default_to(&self, pool: &PoolName) -> bool {
        if self.follows_its_event() {
            PoolName::is_reserved(pool.as_ref())
        } else {
            pool.as_ref() == "events_outbound"
        }
    }

    /// The `dispatch_type` and `target` of a dispatch to this destination.
    pub(crate) fn target(&self) -> (&'static str, Value) {
        match self.0.split_once(':').unwrap_or_default() {
            ("webhook", name) => ("webhook_delivery", json!({ "endpoint": name })),
            ("connector", name) => ("connector_push", json!({ "connector": name })),
            ("flow", name) => ("flow_run", json!({ "flow": name })),
            (_, name) => ("task", json!({ "task_name": name })),
        }
    }
}

/// Whether `text` matches a glob, by the same rule as the schema's SQL. `*` matches any characters,
/// and everything else is literal.
pub(crate) fn matches_glob(glob: &str, text: &str) -> bool {
    let Some((prefix, after_prefix)) = glob.split_once('*') else {
        return glob == text;
    };
    let (middle, suffix) = after_prefix.rsplit_once('*').unwrap_or(("", after_prefix));
    let Some(text) = text.strip_prefix(prefix) else {
        return false;
    };
    let Some(mut rest) = text.strip_suffix(suffix) else {
        return false;
    };
    // Taking each part at its first occurrence leaves the most text for the parts that follow.
    for part in middle.split('*') {
        let Some((_, after_part)) = rest.split_once(part) else {
            return false;
        };
        rest = after_part;
    }
    true
}
