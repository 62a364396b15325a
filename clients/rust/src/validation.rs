//! Checks payloads against the whole JSON Schema of their declared type. The database checks only
//! the required top-level fields.
//!
//! The process keeps the compiled schemas of each type, with the revision of the declaration that
//! they came from. Every publish has the database confirm that revision.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, PoisonError, RwLock};

use outboxd_cpu::{Owner, PARSE_BYTE, run_once};
use serde_json::Value;
use sqlx::types::Json;
use sqlx::{Arguments as _, PgConnection};
use uuid::Uuid;

use crate::arguments::{Arguments, to_json_array};
use crate::refusal::Refusal;
use crate::schemas::Schemas;
use crate::statements::publish_expression;

/// The declarations that were last seen, by event type. A type that is not declared has no entry.
static CACHE: RwLock<BTreeMap<String, Arc<Declaration>>> = RwLock::new(BTreeMap::new());

/// The compiled schemas of one revision of a declared type.
struct Declaration {
    revision: Uuid,
    schemas: Schemas,
}

/// By event type, its declaration if it has one.
type Declarations = BTreeMap<String, Option<Arc<Declaration>>>;

/// A type's schemas as they are stored, by version.
type StoredSchemas = Json<BTreeMap<i32, Value>>;

/// What the database has for a type.
struct Stored {
    /// `None` if the type is not declared.
    revision: Option<Uuid>,
    /// The database sends these only if `revision` is not the one that the caller knew.
    schemas: Option<StoredSchemas>,
}

/// What came of a statement that may publish.
struct Outcome {
    /// `None` if nothing was published.
    event_id: Option<i64>,
    stored: Stored,
}

/// Checks the event against the cached schemas, and publishes it. If those turn out to be out of
/// date, it checks again with the current ones.
pub(crate) async fn check_and_publish(
    connection: &mut PgConnection,
    mut event: Arguments,
) -> sqlx::Result<i64> {
    let asked_version = event.event_version;
    let mut declaration = cached(&event.event_type);
    loop {
        let revision = declaration.as_ref().map(|known| known.revision);
        let mut checked = Ok(None);
        if let Some(known) = declaration {
            let owner = owner_of(&event);
            let cost = check_cost(&event);
            let check = move || (known.schemas.check(asked_version, &event.payload), event);
            (checked, event) = run_once(owner, cost, check).await;
        }
        let stored = match checked {
            Ok(version) => {
                event.event_version = version.or(asked_version);
                let outcome = publish_if_current(connection, &event, revision).await?;
                if let Some(event_id) = outcome.event_id {
                    return Ok(event_id);
                }
                outcome.stored
            }
            Err(faults) => {
                // The payload may fit a newer declaration than the cached one.
                let stored = read_stored(connection, &event.event_type, revision).await?;
                if stored.revision == revision {
                    return Err(Refusal::InvalidPayload.because(faults));
                }
                stored
            }
        };
        declaration = update_cache(&event.event_type, stored)?;
    }
}

/// Checks each event of a batch, gives it the version that its payload has, and returns the batch as
/// a JSON array. This costs a round trip for each distinct event type.
pub(crate) async fn check_batch(
    connection: &mut PgConnection,
    events: Vec<Arguments>,
) -> sqlx::Result<String> {
    let mut declarations = Declarations::new();
    for event in &events {
        if !declarations.contains_key(&event.event_type) {
            let declaration = current_declaration(connection, &event.event_type).await?;
            declarations.insert(event.event_type.clone(), declaration);
        }
    }
    let owner = events.first().map(owner_of).unwrap_or_default();
    let cost = events.iter().map(check_cost).sum();
    run_once(owner, cost, move || check_each(events, &declarations)).await
}

fn owner_of(event: &Arguments) -> Owner {
    Owner::new("publish", event.tenant_id.as_deref())
}

fn check_cost(event: &Arguments) -> usize {
    event.payload.len() * PARSE_BYTE
}

fn check_each(mut events: Vec<Arguments>, declarations: &Declarations) -> sqlx::Result<String> {
    for (index, event) in events.iter_mut().enumerate() {
        let Some(declaration) = &declarations[&event.event_type] else {
            continue;
        };
        let version = declaration
            .schemas
            .check(event.event_version, &event.payload)
            .map_err(|faults| {
                Refusal::InvalidPayload.because(format!("events[{index}]: {faults}"))
            })?;
        event.event_version = version.or(event.event_version);
    }
    to_json_array(&events)
}

async fn current_declaration(
    connection: &mut PgConnection,
    event_type: &str,
) -> sqlx::Result<Option<Arc<Declaration>>> {
    let declaration = cached(event_type);
    let revision = declaration.as_ref().map(|known| known.revision);
    let stored = read_stored(connection, event_type, revision).await?;
    if stored.revision == revision {
        return Ok(declaration);
    }
    update_cache(event_type, stored)
}

fn cached(event_type: &str) -> Option<Arc<Declaration>> {
    let cache = CACHE.read().unwrap_or_else(PoisonError::into_inner);
    cache.get(event_type).cloned()
}

/// Compiles what the database sent, and puts it in the place of what was cached.
fn update_cache(event_type: &str, stored: Stored) -> sqlx::Result<Option<Arc<Declaration>>> {
    let Some(revision) = stored.revision else {
        let mut cache = CACHE.write().unwrap_or_else(PoisonError::into_inner);
        cache.remove(event_type);
        return Ok(None);
    };
    let Json(versions) = stored.schemas.unwrap_or_default();
    let schemas =
        Schemas::new(event_type, &versions).map_err(|cause| sqlx::Error::Decode(cause.into()))?;
    let declaration = Arc::new(Declaration { revision, schemas });
    let mut cache = CACHE.write().unwrap_or_else(PoisonError::into_inner);
    cache.insert(event_type.to_owned(), Arc::clone(&declaration));
    Ok(Some(declaration))
}

/// Publishes the event only if its type is still at `known_revision`. One round trip is therefore
/// enough, and yet no payload passes on schemas that are out of date.
async fn publish_if_current(
    connection: &mut PgConnection,
    event: &Arguments,
    known_revision: Option<Uuid>,
) -> sqlx::Result<Outcome> {
    static STATEMENT: LazyLock<String> = LazyLock::new(|| {
        // The event's type is its first argument, and the revision follows its last.
        let known = format!("${}", Arguments::ALL.len() + 1);
        format!(
            "SELECT CASE WHEN t.revision IS NOT DISTINCT FROM {known} THEN {} END, {}",
            publish_expression(),
            stored_columns(&known)
        )
    });

    let mut parameters = event.parameters().map_err(sqlx::Error::Encode)?;
    parameters
        .add(known_revision)
        .map_err(sqlx::Error::Encode)?;
    let (event_id, revision, schemas) = sqlx::query_as_with(STATEMENT.as_str(), parameters)
        .fetch_one(connection)
        .await?;
    let stored = Stored { revision, schemas };
    Ok(Outcome { event_id, stored })
}

async fn read_stored(
    connection: &mut PgConnection,
    event_type: &str,
    known_revision: Option<Uuid>,
) -> sqlx::Result<Stored> {
    static STATEMENT: LazyLock<String> =
        LazyLock::new(|| format!("SELECT {}", stored_columns("$2")));

    let (revision, schemas) = sqlx::query_as(STATEMENT.as_str())
        .bind(event_type)
        .bind(known_revision)
        .fetch_one(connection)
        .await?;
    Ok(Stored { revision, schemas })
}

/// The end of a SELECT that gives a [`Stored`] for the type `$1`, whose row is `t`. `known` is the
/// parameter with the revision that the caller knows.
fn stored_columns(known: &str) -> String {
    format!(
        "t.revision,
         CASE WHEN t.revision IS DISTINCT FROM {known} THEN (
             SELECT json_object_agg(v.event_version, v.schema) FROM outboxd.event_schemas v
             WHERE v.event_type = $1 AND NOT v.is_retired) END
         FROM (SELECT) one
         LEFT JOIN outboxd.event_types t ON t.event_type = $1"
    )
}
