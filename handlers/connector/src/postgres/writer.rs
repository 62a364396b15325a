//! Owns the connection, and writes rows in batches. A batch that fails is halved until the row at fault is alone.
//!
//! Every statement is unnamed and inside a transaction, which is safe behind a pooler.

use std::collections::HashMap;
use std::time::Duration;

use outboxd_contract::Verdict;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection};
use tokio::sync::{mpsc, oneshot};

use super::statement::{self, Column, Table};
use super::{Postgres, field};
use crate::link::Failure;

const MAX_BATCH: usize = 1000;
/// A row that someone else has locked holds up its batch for this long. The halves then hardly wait.
const LOCK_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct Row {
    pub(super) data: String,
    pub(super) fields: Vec<String>,
    pub(super) version: i64,
    pub(super) reply: oneshot::Sender<Result<(), Failure>>,
}

enum Error {
    NoColumn(String),
    Database(sqlx::Error),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error)
    }
}

pub(super) struct Writer {
    settings: Postgres,
    connection: PgConnection,
    begin: String,
    table: Table,
    /// Each column's type, as of the last batch.
    types: HashMap<String, String>,
}

impl Writer {
    pub(super) async fn open(settings: Postgres, timeout: Duration) -> Result<Self, Verdict> {
        // The time zone decides how a key is spelt among the versions.
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL timezone = 'UTC'; SET LOCAL jit = off; SET LOCAL lock_timeout = {};
             SET LOCAL statement_timeout = {1}; SET LOCAL idle_in_transaction_session_timeout = {1}",
            LOCK_TIMEOUT.as_millis(),
            timeout.as_millis()
        );
        let opening = async {
            // The driver would log this parameter, which it does not know, with its value.
            let mut url = settings.url.0.clone();
            url.query_pairs_mut().clear().extend_pairs(
                settings
                    .url
                    .0
                    .query_pairs()
                    .filter(|(key, _)| key != "sslpassword"),
            );
            let options = PgConnectOptions::from_url(&url)?
                .extra_float_digits(None)
                .statement_cache_capacity(0);
            let mut connection = options.disable_statement_logging().connect().await?;
            let mut transaction = connection.begin_with(AssertSqlSafe(begin.clone())).await?;
            let find = sqlx::query_as(statement::FIND_TABLE)
                .persistent(false)
                .bind(statement::quote_path(&settings.table));
            let (schema, name, has_versions): (String, String, bool) =
                find.fetch_one(&mut *transaction).await?;
            let table = Table { schema, name };
            if !has_versions && settings.version_column.is_none() {
                sqlx::raw_sql(AssertSqlSafe(table.create_versions()))
                    .execute(&mut *transaction)
                    .await?;
            }
            transaction.commit().await?;
            Ok((connection, table))
        };
        match opening.await {
            Ok((connection, table)) => Ok(Self {
                settings,
                connection,
                begin,
                table,
                types: HashMap::new(),
            }),
            Err(error) if is_about_setup(&error) => Err(Verdict::unavailable(text(&error))),
            Err(error) => Err(Verdict::retry(format!(
                "could not connect: {}",
                text(&error)
            ))),
        }
    }

    pub(super) async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Row>) {
        let mut rows = Vec::new();
        while inbox.recv_many(&mut rows, MAX_BATCH).await > 0 {
            rows.retain(|row| !row.reply.is_closed());
            rows.sort_by_key(|row| row.version);
            let (mut batches, mut has_waited) = (vec![std::mem::take(&mut rows)], false);
            while let Some(mut batch) = batches.pop() {
                let outcome = self.write(&batch, has_waited).await;
                has_waited |=
                    matches!(&outcome, Err(Error::Database(error)) if sqlstate(error) == "55P03");
                match outcome {
                    Ok(()) => batch
                        .into_iter()
                        .for_each(|row| drop(row.reply.send(Ok(())))),
                    Err(Error::Database(error)) if is_about_connection(&error) => {
                        return batch.into_iter().for_each(|row| {
                            drop(row.reply.send(Err(Failure::Broken(text(&error)))))
                        });
                    }
                    Err(_) if batch.len() > 1 => {
                        batches.extend([batch.split_off(batch.len() / 2), batch])
                    }
                    Err(error) => {
                        let Some(row) = batch.pop() else { continue };
                        let failure = self.explain(&row, error).await;
                        let _ = row.reply.send(Err(failure));
                    }
                }
            }
        }
    }

    async fn write(&mut self, batch: &[Row], has_waited: bool) -> Result<(), Error> {
        let begin = self.begin.clone()
            + if has_waited {
                "; SET LOCAL lock_timeout = 2"
            } else {
                ""
            };
        let mut transaction = self.connection.begin_with(AssertSqlSafe(begin)).await?;
        // Read each time, so that a retry after ALTER TABLE needs no restart.
        let columns = sqlx::query_as(statement::LIST_COLUMNS)
            .persistent(false)
            .bind(self.table.quoted());
        self.types = columns
            .fetch_all(&mut *transaction)
            .await?
            .into_iter()
            .collect();
        let upserts = async {
            for run in batch.chunk_by(has_same_fields) {
                let columns = columns_of(&run[0], &self.types)?;
                let is_partial = columns.len()
                    + usize::from(self.settings.version_column.is_some())
                    < self.types.len();
                let upsert = self.table.upsert(&self.settings, &columns, is_partial);
                let (data, versions): (Vec<&str>, Vec<i64>) =
                    run.iter().map(|row| (&*row.data, row.version)).unzip();
                let upsert = sqlx::query(AssertSqlSafe(upsert))
                    .persistent(false)
                    .bind(format!("[{}]", data.join(",")))
                    .bind(versions);
                upsert
                    .bind(&self.table.name)
                    .execute(&mut *transaction)
                    .await?;
            }
            Ok(())
        };
        match upserts.await {
            Ok(()) => Ok(transaction.commit().await?),
            // A transaction that is only dropped would keep its locks until the next batch.
            Err(error) => {
                let _ = transaction.rollback().await;
                Err(error)
            }
        }
    }

    async fn explain(&mut self, row: &Row, error: Error) -> Failure {
        let error = match error {
            Error::NoColumn(name) => {
                return Verdict::rejected(format!(
                    "{} has no column in {}",
                    field(&name),
                    self.settings.table
                ))
                .into();
            }
            Error::Database(error) => error,
        };
        let code = sqlstate(&error);
        let column = error
            .as_database_error()
            .and_then(|error| error.try_downcast_ref::<PgDatabaseError>()?.column());
        match (&code[..code.len().min(2)], column) {
            (_, Some(column)) if code == "23502" => Verdict::rejected(format!(
                "{} is missing or null, and its column is NOT NULL",
                field(column)
            ))
            .into(),
            // The row that it refers to may be on its way.
            _ if code == "23503" => Failure::Answered(Verdict::retry(text(&error))),
            _ if is_about_setup(&error) => Failure::Answered(Verdict::unavailable(text(&error))),
            ("22" | "23" | "42" | "44" | "54" | "P0", _) => match self.misfit(row).await {
                Some(reason) => Verdict::rejected(reason).into(),
                None => Failure::Answered(Verdict::rejected(text(&error))),
            },
            _ => Failure::Answered(Verdict::retry(text(&error))),
        }
    }

    /// The server's own message has the value, and not the column.
    async fn misfit(&mut self, row: &Row) -> Option<String> {
        let mut transaction = self
            .connection
            .begin_with(AssertSqlSafe(self.begin.clone()))
            .await
            .ok()?;
        let mut misfit = None;
        for (name, kind) in columns_of(row, &self.types).ok()? {
            let trial = sqlx::query(AssertSqlSafe(statement::try_column((name, kind))))
                .persistent(false)
                .bind(&row.data);
            if let Err(error) = trial.execute(&mut *transaction).await {
                misfit = (!is_about_connection(&error))
                    .then(|| format!("{} does not fit its column, of type {kind}", field(name)));
                break;
            }
        }
        transaction.rollback().await.ok().and(misfit)
    }
}

fn has_same_fields(one: &Row, next: &Row) -> bool {
    one.fields == next.fields
}

fn columns_of<'a>(
    row: &'a Row,
    types: &'a HashMap<String, String>,
) -> Result<Vec<Column<'a>>, Error> {
    let column = |name: &'a String| {
        Ok((
            &**name,
            &**types
                .get(name)
                .ok_or_else(|| Error::NoColumn(name.clone()))?,
        ))
    };
    row.fields.iter().map(column).collect()
}

fn sqlstate(error: &sqlx::Error) -> String {
    error
        .as_database_error()
        .and_then(|error| error.code())
        .unwrap_or_default()
        .into_owned()
}

fn text(error: &sqlx::Error) -> String {
    error
        .as_database_error()
        .map_or_else(|| error.to_string(), |error| error.message().to_owned())
}

/// Also a server that has become read-only, as the name may lead to a new primary.
fn is_about_connection(error: &sqlx::Error) -> bool {
    let code = sqlstate(error);
    code.is_empty()
        || ["08", "57P", "25006", "25P03"]
            .iter()
            .any(|start| code.starts_with(start))
}

/// A wrong login, database, table, key or grant. A generated column or a policy refuses only the one row.
fn is_about_setup(error: &sqlx::Error) -> bool {
    let code = sqlstate(error);
    ["28", "3D", "3F", "42"]
        .iter()
        .any(|class| code.starts_with(class))
        && code != "428C9"
        && !text(error).contains("row-level security")
        || code == "08P01" && text(error).contains("authentication failed")
        || matches!(error, sqlx::Error::Configuration(_))
}
