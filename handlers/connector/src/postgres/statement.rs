//! The SQL for one table. Names are quoted, types come from the server's catalogue, and values are bound.
//!
//! A row's version is the `event_id` that last wrote it. The same event may write again, so a repeat does no harm.

use super::Postgres;

const VERSIONS: &str = "outboxd_versions";

/// $1 is the table's quoted name.
pub(super) const FIND_TABLE: &str = "SELECT n.nspname::text, c.relname::text,
           to_regclass(format('%I.outboxd_versions', n.nspname)) IS NOT NULL
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = $1::text::regclass";
pub(super) const LIST_COLUMNS: &str = "SELECT attname::text, pg_catalog.format_type(atttypid, atttypmod)
    FROM pg_catalog.pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped";

/// A name and its type.
pub(super) type Column<'a> = (&'a str, &'a str);

pub(super) struct Table {
    pub(super) schema: String,
    pub(super) name: String,
}

pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// `table` or `schema.table`.
pub(super) fn quote_path(path: &str) -> String {
    path.splitn(2, '.').map(quote).collect::<Vec<_>>().join(".")
}

fn list<T>(items: impl IntoIterator<Item = T>, write: impl Fn(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(", ")
}

/// Fails if the field of the object in $1 does not fit the column.
pub(super) fn try_column((name, kind): Column<'_>) -> String {
    format!(
        "SELECT FROM jsonb_to_record($1::text::jsonb) r ({} {kind})",
        quote(name)
    )
}

impl Table {
    pub(super) fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    pub(super) fn create_versions(&self) -> String {
        format!(
            "SELECT pg_advisory_xact_lock(hashtext('{VERSIONS}'));
             CREATE TABLE IF NOT EXISTS {}.{VERSIONS} (
                 table_name text COLLATE \"C\", key text COLLATE \"C\", version bigint NOT NULL, PRIMARY KEY (table_name, key))",
            quote(&self.schema)
        )
    }

    /// $1 is a JSON array of the objects, $2 their versions and $3 the table's name. Keys are taken in order, against deadlocks.
    ///
    /// An INSERT checks the constraints of the columns that it leaves out, even if it then only updates. So with
    /// `is_partial`, the rows that exist get an UPDATE instead.
    pub(super) fn upsert(
        &self,
        settings: &Postgres,
        columns: &[Column<'_>],
        is_partial: bool,
    ) -> String {
        // Inside the statement columns go by number, so that no name of the user's can clash with one of ours.
        let numbered = columns
            .iter()
            .enumerate()
            .map(|(number, (name, _))| (*name, format!("c{number}")));
        let given: Vec<(&str, String)> = numbered.collect();
        let written: Vec<(&str, String)> = given
            .iter()
            .cloned()
            .chain(
                settings
                    .version_column
                    .as_deref()
                    .map(|name| (name, "version".to_owned())),
            )
            .collect();
        let (keys, others): (Vec<_>, Vec<_>) = written
            .iter()
            .partition(|(name, _)| settings.key.iter().any(|key| key == name));
        let (table, key) = (self.quoted(), list(&keys, |(_, own)| own.clone()));
        let column = settings.version_column.as_deref().map(quote);
        let is_not_older = |version: &str| match &column {
            Some(column) => format!("(t.{column} IS NULL OR t.{column} <= {version})"),
            None => "true".to_owned(),
        };

        // 1.0 and 1 are one key, and must be spelt alike.
        let is_numeric = |name: &str| {
            columns.iter().any(|column| {
                column.0 == name && column.1.starts_with("numeric") && !column.1.ends_with(']')
            })
        };
        let mut sql = format!(
            "WITH newest AS (
                 SELECT DISTINCT ON ({key}) *, jsonb_build_array({})::text COLLATE \"C\" AS key, $3::text AS table_name
                 FROM ROWS FROM (unnest($2::bigint[]), jsonb_to_recordset($1::text::jsonb) AS ({})) given (version, {})
                 ORDER BY {key}, version DESC)",
            list(&keys, |(name, own)| if is_numeric(name) { format!("trim_scale({own})") } else { own.clone() }),
            list(columns, |(name, kind)| format!("{} {kind}", quote(name))),
            list(&given, |(_, own)| own.clone())
        );
        let mut is_chosen = "true".to_owned();
        if settings.version_column.is_none() {
            sql += &format!(
", won AS (
                     INSERT INTO {}.{VERSIONS} AS v SELECT table_name, key, version FROM newest
                     ON CONFLICT (table_name, key) DO UPDATE SET version = excluded.version WHERE v.version <= excluded.version
                     RETURNING v.key)",
quote(&self.schema)
);
            // Without IS TRUE it may be planned as a nested loop, whose cost is the square of the batch.
            is_chosen = "(n.key IN (SELECT key FROM won)) IS TRUE".to_owned();
        }
        if is_partial {
            let is_its_row = format!(
                "({}) = ({})",
                list(&keys, |(name, _)| format!("t.{}", quote(name))),
                list(&keys, |(_, own)| format!("n.{own}"))
            );
            if !others.is_empty() {
                let changes = list(&others, |(name, own)| format!("{} = n.{own}", quote(name)));
                sql += &format!(
                    ", updated AS (UPDATE {table} t SET {changes} FROM newest n WHERE {is_its_row} AND {is_chosen} AND {})",
                    is_not_older("n.version")
                );
            }
            is_chosen += &format!(" AND NOT EXISTS (SELECT FROM {table} t WHERE {is_its_row})");
        }
        let action = match list(&others, |(name, _)| {
            format!("{0} = excluded.{0}", quote(name))
        }) {
            none if none.is_empty() => "NOTHING".to_owned(),
            changes => format!(
                "UPDATE SET {changes} WHERE {}",
                is_not_older(&format!(
                    "excluded.{}",
                    column.as_deref().unwrap_or_default()
                ))
            ),
        };
        format!(
            "{sql} INSERT INTO {table} AS t ({}) OVERRIDING SYSTEM VALUE SELECT {} FROM newest n WHERE {is_chosen}
             ON CONFLICT ({}) DO {action}",
            list(&written, |(name, _)| quote(name)),
            list(&written, |(_, own)| format!("n.{own}")),
            list(&settings.key, |name| quote(name))
        )
    }
}
