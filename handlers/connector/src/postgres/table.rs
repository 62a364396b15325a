//! The table that a connector writes to, as the server's catalogue describes it.
//!
//! In every statement, names are quoted, types come from the catalogue, and values are bound.

use std::collections::HashMap;

use sqlx::{AssertSqlSafe, PgConnection};

use super::settings::Postgres;

/// Holds the version of each row of the tables that have no `version_column`. There is one such
/// table in each schema that needs it.
const VERSIONS: &str = "outboxd_versions";

/// $1 is the table's quoted name. The last column says whether its schema has the versions' table.
const FIND_TABLE: &str = "
    SELECT n.nspname::text, c.relname::text,
           to_regclass(format('%I.outboxd_versions', n.nspname)) IS NOT NULL
    FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = $1::text::regclass";

/// $1 is the table's quoted name.
const LIST_COLUMNS: &str = "
    SELECT attname::text, pg_catalog.format_type(atttypid, atttypmod)
    FROM pg_catalog.pg_attribute
    WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped";

/// The SQL type of each of a table's columns, by the column's name.
pub(super) type ColumnTypes = HashMap<String, String>;

#[derive(Clone, Copy)]
pub(super) struct Column<'a> {
    pub(super) name: &'a str,
    pub(super) sql_type: &'a str,
}

impl Column<'_> {
    /// The column as a column definition list has it.
    pub(super) fn definition(&self) -> String {
        format!("{} {}", quote(self.name), self.sql_type)
    }

    /// Fails if the field of this name in the JSON object `data` does not fit the column's type.
    pub(super) async fn try_value(&self, db: &mut PgConnection, data: &str) -> sqlx::Result<()> {
        let definition = self.definition();
        let sql = format!("SELECT FROM jsonb_to_record($1::text::jsonb) r ({definition})");
        sqlx::query(AssertSqlSafe(sql))
            .persistent(false)
            .bind(data)
            .execute(db)
            .await?;
        Ok(())
    }
}

pub(super) struct Table {
    schema: String,
    pub(super) name: String,
}

impl Table {
    /// Finds the connector's table. If the connector needs the versions' table and the schema has
    /// none, creates that.
    pub(super) async fn open(db: &mut PgConnection, settings: &Postgres) -> sqlx::Result<Self> {
        let (schema, name, has_versions): (String, String, bool) = sqlx::query_as(FIND_TABLE)
            .persistent(false)
            .bind(quote_path(&settings.table))
            .fetch_one(&mut *db)
            .await?;
        let table = Self { schema, name };
        if !has_versions && settings.version_column.is_none() {
            table.create_versions(db).await?;
        }
        Ok(table)
    }

    pub(super) async fn column_types(&self, db: &mut PgConnection) -> sqlx::Result<ColumnTypes> {
        let columns: Vec<(String, String)> = sqlx::query_as(LIST_COLUMNS)
            .persistent(false)
            .bind(self.quoted())
            .fetch_all(db)
            .await?;
        Ok(columns.into_iter().collect())
    }

    pub(super) fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    /// The quoted name of the versions' table in this table's schema.
    pub(super) fn versions(&self) -> String {
        format!("{}.{VERSIONS}", quote(&self.schema))
    }

    async fn create_versions(&self, db: &mut PgConnection) -> sqlx::Result<()> {
        // IF NOT EXISTS fails when two workers create the table at once, so they take a lock first.
        let sql = format!(
            r#"SELECT pg_advisory_xact_lock(hashtext('{VERSIONS}'));
               CREATE TABLE IF NOT EXISTS {} (
                   table_name text COLLATE "C",
                   key text COLLATE "C",
                   version bigint NOT NULL,
                   PRIMARY KEY (table_name, key))"#,
            self.versions()
        );
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(db).await?;
        Ok(())
    }
}

pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Quotes `table` or `schema.table`.
fn quote_path(path: &str) -> String {
    match path.split_once('.') {
        Some((schema, table)) => format!("{}.{}", quote(schema), quote(table)),
        None => quote(path),
    }
}
