//! The statement that writes a batch of rows which all have the same fields.
//!
//! A row's version is the `event_id` that last wrote it, and an older event never overwrites a
//! newer one. The same event may write again, so a repeated delivery does no harm.
//!
//! The statement's parameters are a JSON array of the objects ($1), their versions ($2) and the
//! table's name ($3). It calls the table `t`, and the batch's newest row for each key `n`.

use super::settings::Postgres;
use super::table::{Column, Table, quote};

/// Whether the rows have a field for every column of the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    AllColumns,
    SomeColumns,
}

/// A column that the statement writes.
struct Written {
    /// The column's quoted name in the table.
    name: String,
    /// The column's name in `n`. It is a number, so that no name of the user's can clash with one
    /// that the statement uses.
    alias: String,
    is_key: bool,
    is_numeric: bool,
}

pub(super) struct Upsert<'a> {
    table: &'a Table,
    settings: &'a Postgres,
    /// The columns for which the rows have a field.
    given: &'a [Column<'a>],
    /// The given columns, and then the `version_column` if there is one.
    written: Vec<Written>,
}

impl<'a> Upsert<'a> {
    pub(super) fn new(table: &'a Table, settings: &'a Postgres, given: &'a [Column<'a>]) -> Self {
        let is_key = |name: &str| settings.key.iter().any(|key| key == name);
        let mut written = Vec::with_capacity(given.len() + 1);
        for (number, column) in given.iter().enumerate() {
            let is_array = column.sql_type.ends_with(']');
            written.push(Written {
                name: quote(column.name),
                alias: format!("c{number}"),
                is_key: is_key(column.name),
                is_numeric: column.sql_type.starts_with("numeric") && !is_array,
            });
        }
        if let Some(name) = &settings.version_column {
            written.push(Written {
                name: quote(name),
                alias: "version".to_owned(),
                is_key: is_key(name),
                is_numeric: false,
            });
        }
        Self {
            table,
            settings,
            given,
            written,
        }
    }

    pub(super) fn sql(&self, coverage: Coverage) -> String {
        let mut steps = vec![self.newest()];
        if self.settings.version_column.is_none() {
            steps.push(self.won());
        }
        let mut to_insert = self.has_won().to_owned();
        // An INSERT checks the constraints of the columns that it leaves out, even if it then only
        // updates. So when columns are left out, the rows that exist get an UPDATE instead.
        if coverage == Coverage::SomeColumns {
            steps.extend(self.updated());
            let table = self.table.quoted();
            let same_key = self.same_key();
            to_insert += &format!(" AND NOT EXISTS (SELECT FROM {table} t WHERE {same_key})");
        }
        format!("WITH {} {}", steps.join(", "), self.insert(&to_insert))
    }

    /// The step that keeps the batch's newest row for each key. It sorts the keys, so that two
    /// workers lock rows in the same order and do not deadlock.
    fn newest(&self) -> String {
        let key = list(self.keys(), |column| column.alias.clone());
        // 1.0 and 1 are one key, so the versions' table must spell them alike.
        let spelt_key = list(self.keys(), |column| {
            if column.is_numeric {
                format!("trim_scale({})", column.alias)
            } else {
                column.alias.clone()
            }
        });
        let definitions = list(self.given, Column::definition);
        let given = &self.written[..self.given.len()];
        let aliases = list(given, |column| column.alias.clone());
        format!(
            r#"newest AS (
                   SELECT DISTINCT ON ({key}) *,
                          jsonb_build_array({spelt_key})::text COLLATE "C" AS key,
                          $3::text AS table_name
                   FROM ROWS FROM (unnest($2::bigint[]),
                                   jsonb_to_recordset($1::text::jsonb) AS ({definitions}))
                        given (version, {aliases})
                   ORDER BY {key}, version DESC)"#
        )
    }

    /// The step that records the new versions in the versions' table. It returns the keys for which
    /// that table had no newer version.
    fn won(&self) -> String {
        let versions = self.table.versions();
        format!(
            "won AS (
                 INSERT INTO {versions} AS v SELECT table_name, key, version FROM newest
                 ON CONFLICT (table_name, key) DO UPDATE SET version = excluded.version
                 WHERE v.version <= excluded.version
                 RETURNING v.key)"
        )
    }

    /// The step that updates the rows that exist. There is none if only the key is written.
    fn updated(&self) -> Option<String> {
        let changes = list(self.non_keys(), |column| {
            format!("{} = n.{}", column.name, column.alias)
        });
        if changes.is_empty() {
            return None;
        }
        let table = self.table.quoted();
        let same_key = self.same_key();
        let has_won = self.has_won();
        let is_not_older = match self.version_column() {
            Some(column) => format!("(t.{column} IS NULL OR t.{column} <= n.version)"),
            None => "true".to_owned(),
        };
        Some(format!(
            "updated AS (
                 UPDATE {table} t SET {changes} FROM newest n
                 WHERE {same_key} AND {has_won} AND {is_not_older})"
        ))
    }

    /// The INSERT of those rows of `n` that meet `condition`.
    fn insert(&self, condition: &str) -> String {
        let table = self.table.quoted();
        let names = list(&self.written, |column| column.name.clone());
        let values = list(&self.written, |column| format!("n.{}", column.alias));
        let key = list(&self.settings.key, |name| quote(name));
        let on_conflict = self.on_conflict();
        format!(
            "INSERT INTO {table} AS t ({names}) OVERRIDING SYSTEM VALUE
             SELECT {values} FROM newest n WHERE {condition}
             ON CONFLICT ({key}) DO {on_conflict}"
        )
    }

    fn on_conflict(&self) -> String {
        let changes = list(self.non_keys(), |column| {
            format!("{0} = excluded.{0}", column.name)
        });
        if changes.is_empty() {
            return "NOTHING".to_owned();
        }
        match self.version_column() {
            Some(column) => format!(
                "UPDATE SET {changes} WHERE t.{column} IS NULL OR t.{column} <= excluded.{column}"
            ),
            None => format!("UPDATE SET {changes}"),
        }
    }

    /// The condition that the versions' table, if it is in use, had no version newer than `n`.
    fn has_won(&self) -> &'static str {
        if self.settings.version_column.is_some() {
            return "true";
        }
        // Without IS TRUE this may be planned as a nested loop, whose cost is the square of the
        // batch's size.
        "(n.key IN (SELECT key FROM won)) IS TRUE"
    }

    /// The condition that `t` and `n` have the same key.
    fn same_key(&self) -> String {
        let in_table = list(self.keys(), |column| format!("t.{}", column.name));
        let in_batch = list(self.keys(), |column| format!("n.{}", column.alias));
        format!("({in_table}) = ({in_batch})")
    }

    fn version_column(&self) -> Option<String> {
        self.settings.version_column.as_deref().map(quote)
    }

    fn keys(&self) -> impl Iterator<Item = &Written> {
        self.written.iter().filter(|column| column.is_key)
    }

    fn non_keys(&self) -> impl Iterator<Item = &Written> {
        self.written.iter().filter(|column| !column.is_key)
    }
}

/// Writes each item, with commas between them.
fn list<T>(items: impl IntoIterator<Item = T>, write: impl Fn(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(", ")
}
