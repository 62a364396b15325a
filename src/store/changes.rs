//! The difference that `apply` reports.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    pub(crate) dry_run: bool,
    pub(crate) prune: bool,
    /// Nobody else uses the database, so a schema may change in any way.
    pub(crate) is_disposable: bool,
    /// A worker is starting, and its files may be older than the database.
    pub(crate) is_start: bool,
}

#[derive(Serialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Add,
    Update,
    Remove,
    /// It is no longer in the configuration, and stays because nothing is pruned.
    Keep,
}

#[derive(Serialize)]
pub(crate) struct Change {
    pub(crate) action: Action,
    pub(crate) kind: String,
    pub(crate) name: String,
    pub(crate) fields: Vec<FieldChange>,
    /// The unfinished dispatches of a destination that is no longer in the configuration. They are kept.
    pub(crate) backlog: i64,
}

#[derive(Serialize)]
pub(crate) struct FieldChange {
    pub(crate) field: String,
    pub(crate) from: Option<String>,
    pub(crate) to: Option<String>,
}

impl Change {
    /// For what is in the database, and no longer in the configuration.
    pub(super) fn leftover(kind: &str, name: String, is_pruned: bool) -> Self {
        let action = if is_pruned {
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

/// A definition, as text.
pub(super) type Fields = BTreeMap<String, String>;

/// `None` if nothing differs.
pub(super) fn of(kind: &str, name: &str, old: Option<&Fields>, new: &Fields) -> Option<Change> {
    let names: BTreeSet<&String> = new
        .keys()
        .chain(old.into_iter().flat_map(Fields::keys))
        .collect();
    let field = |name: &String| FieldChange {
        field: name.clone(),
        from: old.and_then(|old| old.get(name)).cloned(),
        to: new.get(name).cloned(),
    };
    let fields: Vec<_> = names
        .into_iter()
        .map(field)
        .filter(|field| field.from != field.to)
        .collect();
    let (action, kind, name) = (
        if old.is_some() {
            Action::Update
        } else {
            Action::Add
        },
        kind.to_owned(),
        name.to_owned(),
    );
    (old.is_none() || !fields.is_empty()).then_some(Change {
        action,
        kind,
        name,
        fields,
        backlog: 0,
    })
}
