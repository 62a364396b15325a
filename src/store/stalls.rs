//! What stands still: actors that keep failing, and due work that does not move.

use serde::Serialize;

use super::{Connection, Id, Result};

// How serious a stall is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, sqlx::Type, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[schema(as = StallKind)]
pub(crate) enum Kind {
    /// A part of a worker keeps failing.
    Failing,
    /// Due work does not move, although there is room for it.
    Stalled,
    /// Due work does not move, because attempts in flight take all the room that it may use.
    Busy,
}

// Something that stands still, as one worker sees it.
#[derive(Clone, Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct Stall {
    pub(crate) kind: Kind,
    /// The worker that reports it.
    pub(crate) worker: String,
    /// The part of that worker that keeps failing. It is null for work that does not move.
    pub(crate) actor: Option<String>,
    /// These three say which work does not move, as far as they apply.
    pub(crate) pool: Option<String>,
    pub(crate) destination: Option<String>,
    pub(crate) dispatch_id: Option<Id>,
    /// For how long it has been seen.
    pub(crate) seconds: f64,
    /// The actor's error, or why the work does not move.
    pub(crate) cause: String,
}

impl Stall {
    /// What stands still, as the start of a sentence.
    pub(crate) fn subject(&self) -> String {
        match (&self.actor, &self.destination, &self.pool) {
            (Some(actor), ..) => format!("the {actor} of worker {}", self.worker),
            (None, Some(destination), Some(pool)) => format!("{destination} in {pool}"),
            _ => "a waiting run".to_owned(),
        }
    }
}

/// What the live workers report, the most serious first.
pub(crate) async fn list(connection: &mut Connection) -> Result<Vec<Stall>> {
    let query = sqlx::query_as(
        "SELECT * FROM outboxd.list_stalls()
         ORDER BY array_position('{failing,stalled,busy}', kind), seconds DESC",
    );
    Ok(query.fetch_all(connection).await?)
}
