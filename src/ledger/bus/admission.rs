//! The checks and defaults of `publish`, for the ledger in memory.

use std::collections::{BTreeMap, HashMap};

use chrono::{SubsecRound, Utc};
use outboxd_client::internal::Refusal;
use outboxd_contract::Event;
use serde_json::Value;
use uuid::Uuid;

use crate::config::{ConfigError, EventType, LedgerRules, Problem};
use crate::policy::schema::Schemas;
use crate::store::publish::Arguments;

pub(super) struct Admission {
    types: HashMap<String, (EventType, Schemas)>,
    rules: LedgerRules,
}

impl Admission {
    pub(super) fn new(
        types: BTreeMap<String, EventType>,
        rules: LedgerRules,
    ) -> Result<Self, ConfigError> {
        let compile = |(name, declared): (String, EventType)| {
            let schemas = Schemas::new(
                &name,
                declared
                    .versions
                    .range(declared.min_version..)
                    .map(|(number, version)| (number, &version.schema)),
            );
            schemas
                .map(|schemas| (name, (declared, schemas)))
                .map_err(Problem::general)
        };
        Ok(Self {
            types: types.into_iter().map(compile).collect::<Result<_, _>>()?,
            rules,
        })
    }

    /// The event, without its id and its place in its aggregate, and its payload.
    pub(super) fn admit(&self, arguments: &Arguments) -> sqlx::Result<(Event, Value)> {
        let (mut event, asked) = (with_defaults(arguments)?, arguments.event_version);
        let mut version = None;
        if let Some((declared, schemas)) = self.types.get(&event.event_type) {
            version = schemas
                .check(asked, &event.payload)
                .map_err(|faults| Refusal::InvalidPayload.because(faults))?;
            if let Some(wanted) = declared
                .aggregate_type
                .as_ref()
                .filter(|wanted| **wanted != event.aggregate_type)
            {
                return Err(Refusal::InvalidArgument.because(format!(
                    "aggregate_type must be {wanted}, as it is declared"
                )));
            } else if asked > declared.versions.keys().next_back().copied() {
                return Err(Refusal::UndeclaredEvent
                    .because("that version is newer than any that is declared"));
            } else if asked.is_some_and(|asked| (1..declared.min_version).contains(&asked)) {
                return Err(
                    Refusal::UndeclaredEvent.because("that version is below its min_version")
                );
            }
            (event.tier, event.direction) = (
                declared.tier().to_owned(),
                declared.direction.map(str::to_owned),
            );
            event.event_version = version.unwrap_or(event.event_version);
        }
        event.pool = event
            .direction
            .as_ref()
            .map(|direction| format!("events_{direction}"));
        check_arguments(&event, arguments)?;

        let parse = |(name, json): (&'static str, &String)| match serde_json::from_str(json) {
            Ok(object @ Value::Object(_)) => Ok((name, object)),
            _ => Err(Refusal::InvalidArgument.because(format!("{name} must be a JSON object"))),
        };
        let [payload, metadata, actor] = [
            ("payload", &event.payload),
            ("metadata", &event.metadata),
            ("actor_metadata", &event.actor_metadata),
        ]
        .map(parse);
        let documents = [payload?, metadata?, actor?];
        if self.rules.require_declared && version.is_none() {
            return Err(Refusal::UndeclaredEvent.because(format!(
                "{} is not declared, and ledger.require_declared is on",
                event.event_type
            )));
        } else if self.rules.require_tenant && event.tenant_id.is_none() {
            return Err(Refusal::TenantRequired
                .because("tenant_id is missing, and ledger.require_tenant is on"));
        } else if let Some(path) = documents
            .iter()
            .find_map(|(name, value)| Some(format!("{name}{}", self.forbidden(value)?)))
        {
            return Err(Refusal::ForbiddenKey
                .because(format!("{path} is refused by ledger.forbidden_keys")));
        }
        let [(_, payload), ..] = documents;
        Ok((event, payload))
    }

    pub(super) fn is_declared(&self, event_type: &str) -> bool {
        self.types.contains_key(event_type)
    }

    /// The path of a forbidden key.
    fn forbidden(&self, value: &Value) -> Option<String> {
        match value {
            Value::Object(fields) => fields.iter().find_map(|(key, value)| {
                let is_forbidden = self.rules.forbidden_keys.contains(&key.to_lowercase());
                Some(format!(
                    ".{key}{}",
                    if is_forbidden {
                        String::new()
                    } else {
                        self.forbidden(value)?
                    }
                ))
            }),
            Value::Array(items) => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| Some(format!("[{index}]{}", self.forbidden(item)?))),
            _ => None,
        }
    }
}

fn with_defaults(arguments: &Arguments) -> sqlx::Result<Event> {
    let (given, mut event) = (arguments.clone(), Event::default());
    let uid = given.uid.map_or(Some(Uuid::new_v4()), |uid| {
        Uuid::try_parse(&uid).ok().or_else(|| ulid(&uid))
    });
    event.uid =
        uid.ok_or_else(|| Refusal::InvalidArgument.because("uid must be a UUID or a ULID"))?;
    macro_rules! copy {
        ($($field:ident $(or $default:expr)?,)*) => { $(event.$field = given.$field$(.unwrap_or_else(|| $default.into()))?;)* };
    }
    event.recorded_at = Utc::now().trunc_subsecs(6);
    copy! {
        event_type, aggregate_type, aggregate_id, payload, tenant_id, actor_name, source, idempotency_key, correlation_id,
        causation_id, traceparent, event_version or 1, actor_type or "system", actor_id or "system", actor_metadata or "{}",
        metadata or "{}", request_id or Uuid::new_v4(), occurred_at or event.recorded_at,
    }
    event.tier = given
        .tier
        .map_or("domain".to_owned(), |tier| tier.to_lowercase());
    event.direction = given
        .direction
        .map(|word| word.to_lowercase())
        .or((event.tier == "domain").then(|| "change".to_owned()));
    Ok(event)
}

fn ulid(text: &str) -> Option<Uuid> {
    let digit = |c: char| "0123456789ABCDEFGHJKMNPQRSTVWXYZ".find(c.to_ascii_uppercase());
    let value = text.chars().try_fold(0_u128, |value, c| {
        Some(value.checked_mul(32)? + digit(c)? as u128)
    });
    value.filter(|_| text.len() == 26).map(Uuid::from_u128)
}

fn check_arguments(event: &Event, arguments: &Arguments) -> sqlx::Result<()> {
    let is_given = |text: &str, limit| !text.trim_matches(' ').is_empty() && text.len() <= limit;
    let is_odd = |c: char| c == '*' || c.is_whitespace() || c.is_control();
    let Arguments {
        actor_type,
        actor_id,
        actor_name,
        source,
        request_id,
        idempotency_key,
        correlation_id,
        ..
    } = arguments;
    let texts = [
        actor_type,
        actor_id,
        actor_name,
        source,
        request_id,
        idempotency_key,
        correlation_id,
    ];
    let rules = [
        (
            is_given(&event.event_type, 255) && !event.event_type.contains(is_odd),
            "event_type is 1 to 255 bytes, with no space or *",
        ),
        (
            is_given(&event.aggregate_type, 255),
            "aggregate_type is 1 to 255 bytes",
        ),
        (
            is_given(&event.aggregate_id, 1024),
            "aggregate_id is 1 to 1024 bytes",
        ),
        (
            event
                .tenant_id
                .as_ref()
                .is_none_or(|id| (1..=255).contains(&id.len())),
            "tenant_id is 1 to 255 bytes",
        ),
        (
            idempotency_key.as_deref() != Some(""),
            "idempotency_key is empty",
        ),
        (event.event_version >= 1, "event_version must be 1 or more"),
        (
            arguments.expected_seq.is_none_or(|seq| seq >= 0),
            "expected_seq must be 0 or more",
        ),
        (
            event.causation_id.is_none_or(|id| id >= 1),
            "causation_id must be an event_id",
        ),
        (
            matches!(
                (&*event.tier, event.direction.as_deref()),
                ("audit", None) | ("domain", Some("inbound" | "change" | "outbound"))
            ),
            "tier is audit, with no direction, or domain, with inbound, change or outbound",
        ),
        (
            texts.into_iter().flatten().all(|text| text.len() <= 1024),
            "an actor, a source, an id or a key is over 1024 bytes",
        ),
        (
            event.metadata.len() + event.actor_metadata.len() <= 1 << 20,
            "metadata and actor_metadata are together over 1 MiB",
        ),
    ];
    match rules.into_iter().find(|(holds, _)| !holds) {
        Some((_, rule)) => Err(Refusal::InvalidArgument.because(rule)),
        None if event.payload.len() > 4 << 20 => {
            Err(Refusal::PayloadTooLarge.because("payload is over 4 MiB"))
        }
        None => Ok(()),
    }
}
