//! How a record is stored: as a kind, a payload, and the version of that payload's form.

use std::collections::HashMap;

use super::Record;
use crate::json::Json;

/// Rewrites a payload from one version of its form to the next.
type Upcaster = fn(&str) -> serde_json::Result<String>;

/// For each kind of record, its upcasters in order. The first takes version 1 to version 2.
type Upcasters<'a> = [(&'a str, &'a [Upcaster])];

/// A payload may gain a field that has a default. For any other change, add an upcaster here. That
/// kind is then written with the next version, and each older record is upcast as it is read.
const UPCASTERS: &Upcasters<'static> = &[];

/// A record as the columns of `flow_run_events` hold it.
pub struct StoredRecord {
    /// Such as `STEP_STARTED`.
    pub kind: String,
    /// The version of the payload's form, from 1.
    pub version: i32,
    /// The record's fields.
    pub payload: Json,
}

impl Record {
    /// The columns to write for this record.
    pub fn to_stored(&self) -> StoredRecord {
        // serde writes a variant as an object with one member: `{"KIND": payload}`.
        let json = Json::of(self);
        let members: HashMap<String, Json> = serde_json::from_str(json.get()).unwrap_or_default();
        let (kind, payload) = members.into_iter().next().unwrap_or_default();
        let version = upcasters_of(UPCASTERS, &kind).len() as i32 + 1;
        StoredRecord {
            kind,
            version,
            payload,
        }
    }

    /// Reads a stored record. This fails for a kind or a version that a later release introduced.
    pub fn decode(kind: &str, version: i32, payload: &str) -> Result<Self, String> {
        upcast_and_parse(UPCASTERS, kind, version, payload).ok_or_else(|| {
            format!("this release cannot read version {version} of the record {kind}")
        })
    }
}

fn upcast_and_parse(
    table: &Upcasters<'_>,
    kind: &str,
    version: i32,
    payload: &str,
) -> Option<Record> {
    let already_applied = usize::try_from(version - 1).ok()?;
    let remaining = upcasters_of(table, kind).get(already_applied..)?;
    let mut payload = payload.to_owned();
    for upcast in remaining {
        payload = upcast(&payload).ok()?;
    }
    serde_json::from_str(&format!(r#"{{"{kind}":{payload}}}"#)).ok()
}

fn upcasters_of<'a>(table: &Upcasters<'a>, kind: &str) -> &'a [Upcaster] {
    match table.iter().find(|(name, _)| *name == kind) {
        Some((_, upcasters)) => upcasters,
        None => &[],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_record_is_upcast_as_it_is_read_and_a_newer_one_is_refused() {
        let name_to_id: Upcaster = |payload| Ok(payload.replace("\"name\"", "\"id\""));
        let id_to_step: Upcaster = |payload| Ok(payload.replace("\"id\"", "\"step\""));
        let table: &Upcasters<'_> = &[("STEP_SKIPPED", &[name_to_id, id_to_step])];
        for (version, key) in [(1, "name"), (2, "id"), (3, "step")] {
            let payload = format!(r#"{{"{key}": "a"}}"#);
            let record = upcast_and_parse(table, "STEP_SKIPPED", version, &payload);
            let step = "a".to_owned();
            assert_eq!(record, Some(Record::StepSkipped { step }));
        }
        Record::decode("STEP_SKIPPED", 2, r#"{"step": "a"}"#).unwrap_err();
        Record::decode("NEW_KIND", 1, "{}").unwrap_err();
    }
}
