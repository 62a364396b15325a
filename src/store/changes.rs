//! What the parts of `apply` share: its options, and the difference that it reports.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

/// How to apply a configuration.
#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    /// Report the difference, and write nothing.
    pub(crate) dry_run: bool,
    /// Remove what came from a configuration and is no longer in it.
    pub(crate) prune: bool,
    /// Nobody else uses the database, so an event's schema may change in any way.
    pub(crate) is_disposable: bool,
    /// A worker is starting, and its files may be older than the database.
    pub(crate) is_start: bool,
    pub(crate) yields_to: YieldsTo,
}

/// Which workers of a later configuration keep an earlier one from being applied again.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum YieldsTo {
    #[default]
    Nobody,
    LiveWorker,
    /// Even one that has fallen silent, as all have just after an outage.
    AnyWorker,
}

impl Options {
    /// Whether the definitions that the configuration lacks are really removed.
    pub(super) fn removes_leftovers(self) -> bool {
        self.prune && !self.dry_run
    }
}

#[derive(Serialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Add,
    Update,
    Remove,
    /// The definition is no longer in the configuration, and stays because nothing is pruned.
    Keep,
}

/// How one definition differs between the database and the configuration.
#[derive(Serialize)]
pub(crate) struct Change {
    pub(crate) action: Action,
    /// Such as `subscription` or `event type`.
    pub(crate) kind: String,
    pub(crate) name: String,
    pub(crate) fields: Vec<FieldChange>,
    /// The number of unfinished dispatches of a destination that is no longer in the configuration.
    /// Those dispatches are kept.
    pub(crate) backlog: i64,
}

#[derive(Serialize)]
pub(crate) struct FieldChange {
    pub(crate) field: String,
    pub(crate) from: Option<String>,
    pub(crate) to: Option<String>,
}

/// A definition as it is compared and shown: the text of each field that is set, by its name.
pub(super) type Fields = BTreeMap<String, String>;

impl Change {
    /// The names of the definitions that these add, update or remove.
    pub(crate) fn names(changes: &[Self]) -> Vec<String> {
        let made = changes
            .iter()
            .filter(|change| change.action != Action::Keep);
        made.map(|change| change.name.clone()).collect()
    }

    /// Compares the stored definition, if there is one, with the configuration's. Returns `None` if
    /// nothing differs.
    pub(super) fn between(
        kind: &str,
        name: &str,
        old: Option<&Fields>,
        new: &Fields,
    ) -> Option<Self> {
        let fields = changed_fields(old.unwrap_or(&Fields::new()), new);
        let action = match old {
            None => Action::Add,
            Some(_) if fields.is_empty() => return None,
            Some(_) => Action::Update,
        };
        Some(Self {
            action,
            kind: kind.to_owned(),
            name: name.to_owned(),
            fields,
            backlog: 0,
        })
    }

    /// The change for a definition that is in the database, and no longer in the configuration.
    pub(super) fn leftover(kind: &str, name: String, options: Options) -> Self {
        let action = if options.prune {
            Action::Remove
        } else {
            Action::Keep
        };
        Self {
            action,
            kind: kind.to_owned(),
            name,
            fields: Vec::new(),
            backlog: 0,
        }
    }
}

fn changed_fields(old: &Fields, new: &Fields) -> Vec<FieldChange> {
    let names: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let mut changes = Vec::new();
    for name in names {
        if old.get(name) != new.get(name) {
            changes.push(FieldChange {
                field: name.clone(),
                from: old.get(name).cloned(),
                to: new.get(name).cloned(),
            });
        }
    }
    changes
}
