//! The keys by which a run knows its steps.
//!
//! A key is a step's id after the ids of the steps around it. Inside a `for_each` it also has the
//! item's index. So `ship[3].label` is the step `label` for the fourth item of the step `ship`.

/// What the keys of the steps under `on_failure` start with.
pub const ON_FAILURE: &str = "on_failure.";

/// The key of the timer that continues a transition that ran out of budget. No step can have this
/// key. It is stored with the timer, so its text must not change.
pub(crate) const NEXT_TRANSITION: &str = "(next turn)";

/// The step's own id: `label` for `ship[3].label`.
pub(crate) fn step_id(key: &str) -> &str {
    key.rsplit_once('.').map_or(key, |(_, id)| id)
}

/// The part of a key that names its innermost `for_each` item: `ship[3]` for `ship[3].label`. It is
/// empty for a step that is in no `for_each`.
pub(crate) fn item_prefix(key: &str) -> &str {
    key.rfind(']').map_or("", |end| &key[..=end])
}

/// Whether the step `key` is inside the step `outer`, at any depth.
pub(crate) fn is_inside(key: &str, outer: &str) -> bool {
    key.strip_prefix(outer)
        .is_some_and(|rest| rest.starts_with(['.', '[']))
}
