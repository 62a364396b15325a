//! Where in a flow the walk is.

use serde_json::json;

use crate::definition::Step;
use crate::json::Json;
use crate::key::ON_FAILURE;
use crate::state::Failure;

/// What the steps of one list have in common. The default is the top of the flow.
#[derive(Clone, Default)]
pub(super) struct Place {
    /// What the steps' keys start with.
    prefix: String,
    /// The variables that the place adds for templates: `error`, or an item and its `index`. Of two
    /// with the same name, the later one counts.
    pub(super) variables: Vec<(String, Json)>,
}

impl Place {
    /// The place of the steps under `on_failure`.
    pub(super) fn on_failure(failure: &Failure) -> Self {
        let error = Json::of(&json!({"step": failure.step, "message": failure.error}));
        Self {
            prefix: ON_FAILURE.to_owned(),
            variables: vec![("error".to_owned(), error)],
        }
    }

    /// The place inside the `steps` or `parallel` step that has this key.
    pub(super) fn inside(&self, key: &str) -> Self {
        Self {
            prefix: format!("{key}."),
            variables: self.variables.clone(),
        }
    }

    /// The place inside one item of the `for_each` that has this key. Templates there know the item
    /// as `name`.
    pub(super) fn inside_item(&self, key: &str, index: usize, name: &str, item: Json) -> Self {
        let added = [
            (name.to_owned(), item),
            ("index".to_owned(), Json::of(&index)),
        ];
        Self {
            prefix: format!("{key}[{index}]."),
            variables: self.variables.iter().cloned().chain(added).collect(),
        }
    }

    /// The key of a step that stands in this place.
    pub(super) fn key(&self, step: &Step) -> String {
        format!("{}{}", self.prefix, step.id)
    }
}
