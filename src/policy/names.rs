//! The names of pools and destinations.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

/// A name that is cheap to clone, and can be looked up by its text.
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
    /// One of the three `events_*` pools, or a user's own.
    PoolName
}

name_type! {
    /// A kind and a name, as the database spells them: `webhook:billing`.
    Destination
}

impl PoolName {
    pub(crate) const BUILT_IN: [&str; 3] = ["events_inbound", "events_change", "events_outbound"];

    pub(crate) fn new(name: &str) -> Self {
        Self(name.into())
    }

    pub(crate) fn is_reserved(name: &str) -> bool {
        name.to_lowercase().starts_with("events_")
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Webhook,
    Connector,
    Task,
    Flow,
}

impl Destination {
    /// The task that is built in for mail.
    pub(crate) const SEND_EMAIL: &str = "send_email";
    /// And the one behind a flow's `publish` step.
    pub(crate) const FLOW_PUBLISH: &str = "flow.publish";

    pub(crate) fn email() -> Self {
        Self::new(Kind::Task, Self::SEND_EMAIL)
    }

    pub(crate) fn is_email(&self) -> bool {
        self.0.strip_prefix("task:") == Some(Self::SEND_EMAIL)
    }

    pub(crate) fn new(kind: Kind, name: &str) -> Self {
        let kind = match kind {
            Kind::Webhook => "webhook",
            Kind::Connector => "connector",
            Kind::Task => "task",
            Kind::Flow => "flow",
        };
        Self(format!("{kind}:{name}").into())
    }

    /// Whether its default pool is its event's, and not `events_outbound`.
    pub(crate) fn follows_its_event(&self) -> bool {
        self.0.starts_with("flow:") || self.0.starts_with("task:") && !self.is_email()
    }

    /// Whether its dispatches can land in `pool` without a subscription that says so.
    pub(crate) fn may_default_to(&self, pool: &PoolName) -> bool {
        match self.follows_its_event() {
            true => PoolName::is_reserved(pool.as_ref()),
            false => pool.as_ref() == "events_outbound",
        }
    }

    /// The `dispatch_type` and `target` of a dispatch to this destination.
    pub(crate) fn target(&self) -> (&'static str, serde_json::Value) {
        match self.0.split_once(':').unwrap_or_default() {
            ("webhook", name) => ("webhook_delivery", serde_json::json!({ "endpoint": name })),
            ("connector", name) => ("connector_push", serde_json::json!({ "connector": name })),
            ("flow", name) => ("flow_run", serde_json::json!({ "flow": name })),
            (_, name) => ("task", serde_json::json!({ "task_name": name })),
        }
    }
}

/// As in SQL: `*` matches any characters, and all else is literal.
pub(crate) fn matches_glob(glob: &str, text: &str) -> bool {
    let Some((first, rest)) = glob.split_once('*') else {
        return glob == text;
    };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text
        .strip_prefix(first)
        .and_then(|text| text.strip_suffix(last));
    between
        .and_then(|text| {
            middle
                .split('*')
                .try_fold(text, |text, part| Some(text.split_once(part)?.1))
        })
        .is_some()
}
