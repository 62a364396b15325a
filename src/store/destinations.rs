//! The names of destinations. There may be very many, so every list has a limit.

use serde::Serialize;

use super::{Connection, Result};

/// A destination needs attention once a dispatch of it has been due for this long.
pub(crate) const OVERDUE_SECONDS: f64 = 300.0;
/// How many destinations `notable` gives for each reason.
pub(crate) const NOTABLE_PER_REASON: i64 = 100;

/// Why a destination is worth showing when not all can be.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub(crate) enum Reason {
    Disabled,
    Paused,
    BreakerOpen,
    DeadOrHeld,
    Due,
    InFlight,
}

#[derive(Default)]
pub(crate) struct Notable {
    /// In order, and each once.
    pub(crate) names: Vec<String>,
    /// The reasons that more destinations have than `names` holds.
    pub(crate) left_out: Vec<Reason>,
}

/// The destinations that matter most to an operator.
pub(crate) async fn notable(connection: &mut Connection) -> Result<Notable> {
    let rows: Vec<(String, Reason, bool)> = sqlx::query_as(sql!("destinations/list_notable"))
        .bind(NOTABLE_PER_REASON)
        .fetch_all(connection)
        .await?;
    let mut notable = Notable::default();
    for (name, reason, is_left_out) in rows {
        if is_left_out {
            notable.left_out.push(reason);
        } else {
            notable.names.push(name);
        }
    }
    notable.names.sort();
    notable.names.dedup();
    Ok(notable)
}

/// The first destinations whose names are `from` or come after it.
pub(crate) async fn list(
    connection: &mut Connection,
    from: &str,
    limit: i64,
) -> Result<Vec<String>> {
    Ok(sqlx::query_scalar(sql!("destinations/list_names"))
        .bind(from)
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

/// As `list`, but only those that are disabled or paused, whose breaker is open, or that have dead,
/// held or overdue dispatches.
pub(crate) async fn troubled(
    connection: &mut Connection,
    from: &str,
    limit: i64,
) -> Result<Vec<String>> {
    Ok(sqlx::query_scalar(sql!("destinations/list_troubled"))
        .bind(from)
        .bind(limit)
        .bind(OVERDUE_SECONDS)
        .fetch_all(connection)
        .await?)
}
