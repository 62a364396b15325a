//! Whether the configuration admits an event: its declared types, and the rules of its `ledger`
//! settings. SQL has the same checks in schema/event_types.sql.

use std::collections::{BTreeMap, HashMap, VecDeque};

use outboxd_client::internal::{Arguments, Refusal};
use outboxd_contract::Event;

use super::draft::Draft;
use super::jsonb::Jsonb;
use crate::config::{ConfigError, EventType, LedgerRules, Problem};
use crate::policy::schema::Schemas;

/// A refusal shows this many characters of the path to a forbidden key.
const MAX_PATH_CHARS: usize = 500;

pub(super) struct Admission {
    types: HashMap<String, Declared>,
    rules: LedgerRules,
}

/// A declared type, with the compiled schemas of its versions from `min_version` up.
struct Declared {
    definition: EventType,
    schemas: Schemas,
}

impl Admission {
    pub(super) fn new(
        definitions: BTreeMap<String, EventType>,
        rules: LedgerRules,
    ) -> Result<Self, ConfigError> {
        let mut types = HashMap::new();
        for (name, definition) in definitions {
            let versions = definition.versions.range(definition.min_version..);
            let schemas = versions.map(|(number, version)| (number, &version.schema));
            let schemas = Schemas::new(&name, schemas).map_err(Problem::general)?;
            let declared = Declared {
                definition,
                schemas,
            };
            types.insert(name, declared);
        }
        Ok(Self { types, rules })
    }

    pub(super) fn is_declared(&self, event_type: &str) -> bool {
        self.types.contains_key(event_type)
    }

    /// Makes every check that does not depend on what the ledger holds.
    pub(super) fn admit(&self, arguments: &Arguments) -> sqlx::Result<Draft> {
        let Some(declared) = self.types.get(&arguments.event_type) else {
            let draft = Draft::new(arguments, None)?;
            self.check_rules(&draft, None)?;
            return Ok(draft);
        };
        // The schema comes first, because `publish` checks it before it calls the database.
        let declared_version = declared
            .schemas
            .check(arguments.event_version, &arguments.payload)
            .map_err(|faults| Refusal::InvalidPayload.because(faults))?;
        let mut draft = Draft::new(arguments, Some(&declared.definition))?;
        if let Some(version) = declared_version {
            draft.event.event_version = version;
        }
        check_declared(&draft.event, &declared.definition)?;
        self.check_rules(&draft, declared_version)?;
        Ok(draft)
    }

    /// `declared_version` is `None` if the event's type, or its version, is not declared.
    fn check_rules(&self, draft: &Draft, declared_version: Option<i32>) -> sqlx::Result<()> {
        let event = &draft.event;
        if self.rules.require_declared && declared_version.is_none() {
            return Err(Refusal::UndeclaredEvent.because(format!(
                "version {} of {} is not declared, and ledger.require_declared is on",
                event.event_version, event.event_type
            )));
        }
        if self.rules.require_tenant && event.tenant_id.is_none() {
            let cause = "tenant_id is missing, and ledger.require_tenant is on";
            return Err(Refusal::TenantRequired.because(cause));
        }
        if self.rules.forbidden_keys.is_empty() {
            return Ok(());
        }
        let documents = [
            ("payload", &draft.payload),
            ("metadata", &draft.metadata),
            ("actor_metadata", &draft.actor_metadata),
        ];
        for (name, document) in documents {
            if let Some(path) = find_key(name, document, &self.rules.forbidden_keys) {
                let path: String = path.chars().take(MAX_PATH_CHARS).collect();
                let cause = format!("{path} is refused by ledger.forbidden_keys");
                return Err(Refusal::ForbiddenKey.because(cause));
            }
        }
        Ok(())
    }
}

/// Refuses an aggregate type or a version that the declaration rules out.
fn check_declared(event: &Event, declared: &EventType) -> sqlx::Result<()> {
    let event_type = &event.event_type;
    let version = event.event_version;
    if let Some(wanted) = &declared.aggregate_type
        && *wanted != event.aggregate_type
    {
        let cause = format!("aggregate_type must be {wanted}, as {event_type} is declared");
        return Err(Refusal::InvalidArgument.because(cause));
    }
    if version < declared.min_version {
        let cause = format!("version {version} of {event_type} is below its min_version");
        return Err(Refusal::UndeclaredEvent.because(cause));
    }
    if declared.versions.keys().all(|declared| version > *declared) {
        return Err(Refusal::UndeclaredEvent.because(format!(
            "version {version} of {event_type} is newer than any that is declared; apply it first"
        )));
    }
    Ok(())
}

/// The path of the least deep key that is one of `keys`, in any case. `keys` are in lower case.
fn find_key(root: &str, document: &Jsonb, keys: &[String]) -> Option<String> {
    let mut to_visit = VecDeque::from([(root.to_owned(), document)]);
    while let Some((path, value)) = to_visit.pop_front() {
        match value {
            Jsonb::Object(fields) => {
                for (key, field) in fields {
                    let path = format!("{path}.{key}");
                    if keys.contains(&key.to_lowercase()) {
                        return Some(path);
                    }
                    to_visit.push_back((path, field));
                }
            }
            Jsonb::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    to_visit.push_back((format!("{path}[{index}]"), item));
                }
            }
            _ => {}
        }
    }
    None
}
