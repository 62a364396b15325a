//! A map with fixed keys.

use std::collections::HashMap;

use super::field::Field;
use crate::config::problem::nearest;
use crate::config::yaml::Kind;

/// A map whose keys have been checked against a list.
pub(crate) struct Section<'a> {
    /// The map itself, where a missing key is reported.
    owner: Field<'a>,
    fields: HashMap<&'static str, Field<'a>>,
}

impl<'a> Field<'a> {
    /// Reads a map that may have `keys`, in any case, and reports every other key. Keys that start
    /// with `x-` are the user's own, such as for anchors.
    pub(crate) fn section(&self, keys: &[&'static str]) -> Section<'a> {
        let mut section = Section {
            owner: self.clone(),
            fields: HashMap::new(),
        };
        if matches!(self.kind(), Kind::Scalar { .. }) {
            self.report(format!(
                "expected `key: value` pairs, with a space after each colon; the keys are {}",
                keys.join(", ")
            ));
            return section;
        }
        for (written, field) in self.entries() {
            let is_written = |key: &&&str| key.eq_ignore_ascii_case(written.trim());
            match keys.iter().find(is_written) {
                Some(key) => section.insert(key, field),
                None => section.refuse(written, &field, keys),
            }
        }
        section
    }
}

impl<'a> Section<'a> {
    fn insert(&mut self, key: &'static str, field: Field<'a>) {
        if let Some(first) = self.fields.get(key) {
            field.report_duplicate(first.key_at);
        } else {
            self.fields.insert(key, field);
        }
    }

    fn refuse(&self, written: &str, field: &Field<'_>, keys: &[&str]) {
        if written.starts_with("x-") {
            return;
        }
        if written.contains([':', '=']) {
            // To YAML, `{secret:whsec_...}` is one key. The path of the field would quote the
            // secret, so the message takes the path of the map.
            let message = "expected `key: value`, with a space after the colon";
            self.owner.add(self.owner.problem(field.key_at, message));
        } else {
            field.report_key(format!("unknown key; {}", nearest(written, keys)));
        }
    }

    /// A key with no value counts as given, so that a blank `tenant` is reported, and does not
    /// mean every tenant.
    pub(crate) fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.fields.get(key)
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.fields.contains_key(key)
    }

    /// As `get`, but a missing key is reported, with `advice` on what to write.
    pub(crate) fn require(&self, key: &str, advice: &str) -> Option<&Field<'a>> {
        let field = self.get(key);
        // If the owner is no map at all, that has been reported already.
        if field.is_none() && matches!(self.owner.kind(), Kind::Map(_) | Kind::Null) {
            let message = format!("`{key}` is missing; {advice}");
            self.owner.report_key(message);
        }
        field
    }

    /// `None` if the key is missing or wrong.
    pub(crate) fn parse<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.get(key)?.parse(parse)
    }

    /// Replaces `setting` if the key is there and right.
    pub(crate) fn set<T>(
        &self,
        key: &str,
        setting: &mut T,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) {
        if let Some(value) = self.parse(key, parse) {
            *setting = value;
        }
    }

    /// The items of the list under a key, or none if the key is missing.
    pub(crate) fn items(&self, key: &str) -> Vec<Field<'a>> {
        self.get(key).map(Field::items).unwrap_or_default()
    }

    /// The entries of the map under a key, or none if the key is missing.
    pub(crate) fn entries(&self, key: &str) -> Vec<(&'a str, Field<'a>)> {
        self.get(key).map(Field::entries).unwrap_or_default()
    }
}
