//! The calls of the SQL functions `outboxd.publish` and `outboxd.publish_many`.

use std::sync::LazyLock;

use sqlx::PgConnection;

use crate::arguments::{Arguments, SqlType};

/// The expression `outboxd.publish(event_type => $1, ...)`, for [`Arguments::parameters`].
pub(crate) fn publish_expression() -> String {
    let mut named = Vec::new();
    for (index, argument) in Arguments::ALL.iter().enumerate() {
        let cast = match argument.sql_type {
            // JSON is bound as text.
            SqlType::Jsonb => "text::jsonb",
            other => other.name(),
        };
        named.push(format!("{} => ${}::{cast}", argument.name, index + 1));
    }
    format!("outboxd.publish({})", named.join(", "))
}

/// Publishes one event, which only the database checks.
pub async fn call_publish(connection: &mut PgConnection, event: &Arguments) -> sqlx::Result<i64> {
    static STATEMENT: LazyLock<String> =
        LazyLock::new(|| format!("SELECT {}", publish_expression()));

    let parameters = event.parameters().map_err(sqlx::Error::Encode)?;
    sqlx::query_scalar_with(STATEMENT.as_str(), parameters)
        .fetch_one(connection)
        .await
}

/// Publishes a JSON array of events, which only the database checks.
pub async fn call_publish_many(
    connection: &mut PgConnection,
    events: &str,
) -> sqlx::Result<Vec<i64>> {
    sqlx::query_scalar("SELECT * FROM outboxd.publish_many($1::text::jsonb)")
        .bind(events)
        .fetch_all(connection)
        .await
}
