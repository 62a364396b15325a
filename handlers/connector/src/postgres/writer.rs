//! The task that owns a connector's connection, and writes rows in batches. If it ends, the rows
//! that wait for it fail as broken, and the next attempt opens a new writer.
//!
//! A batch that fails is halved, again and again, until the row at fault is alone. Every statement
//! is unnamed and inside a transaction, which is safe behind a pooler.

use std::sync::Arc;
use std::time::Duration;

use outboxd_contract::Verdict;
use outboxd_postgres::Request;
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::sync::{mpsc, oneshot};

use super::errors::{self, field, message};
use super::settings::Postgres;
use super::table::{Column, ColumnTypes, Table};
use super::upsert::{Coverage, Upsert};
use crate::link::Failure;

const MAX_BATCH: usize = 1000;
/// How long a row that someone else has locked may hold up its batch.
const LOCK_TIMEOUT: Duration = Duration::from_millis(250);

/// A request to write one row.
pub(super) struct Row {
    /// A JSON object.
    pub(super) data: String,
    /// The sorted names of the object's fields.
    pub(super) fields: Arc<[String]>,
    pub(super) version: i64,
    pub(super) reply: oneshot::Sender<Result<(), Failure>>,
}

impl Row {
    fn reply(self, outcome: Result<(), Failure>) {
        // The attempt may have timed out, and then nobody waits.
        let _ = self.reply.send(outcome);
    }
}

/// Why a batch was not written.
enum Error {
    /// The table has no column for the field of this name.
    NoColumn(String),
    Database(sqlx::Error),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error)
    }
}

/// How long a transaction waits for a lock.
#[derive(Clone, Copy)]
enum LockWait {
    /// For `LOCK_TIMEOUT`.
    Full,
    /// Hardly at all. Once a batch has timed out on a lock, its halves do not each wait again.
    Brief,
}

struct ConnectionLost;

pub(super) struct Writer {
    settings: Postgres,
    connection: PgConnection,
    /// The statements that begin each transaction.
    begin: String,
    table: Table,
    /// As of the last batch.
    column_types: ColumnTypes,
}

impl Writer {
    pub(super) async fn open(settings: Postgres, timeout: Duration) -> Result<Self, Verdict> {
        Self::connect(settings, timeout).await.map_err(|error| {
            if errors::is_about_setup(&error) {
                Verdict::unavailable(message(&error))
            } else {
                Verdict::retry(format!("could not connect: {}", message(&error)))
            }
        })
    }

    async fn connect(settings: Postgres, timeout: Duration) -> sqlx::Result<Self> {
        let begin = begin_statements(timeout);
        let request = Request {
            writes: true,
            is_pooled: true,
            ..Request::default()
        };
        let mut connection: PgConnection = settings.url.connect(request).await?;
        let mut transaction = connection.begin_with(AssertSqlSafe(begin.clone())).await?;
        let table = Table::open(&mut transaction, &settings).await?;
        transaction.commit().await?;
        Ok(Self {
            settings,
            connection,
            begin,
            table,
            column_types: ColumnTypes::new(),
        })
    }

    pub(super) async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Row>) {
        loop {
            let mut rows = Vec::new();
            if inbox.recv_many(&mut rows, MAX_BATCH).await == 0 {
                return;
            }
            rows.retain(|row| !row.reply.is_closed());
            rows.sort_by_key(|row| row.version);
            if self.write_and_reply(rows).await.is_err() {
                return;
            }
        }
    }

    /// Writes the rows that can be written, and tells each row's attempt what became of it.
    async fn write_and_reply(&mut self, rows: Vec<Row>) -> Result<(), ConnectionLost> {
        let mut batches = vec![rows];
        let mut lock_wait = LockWait::Full;
        while let Some(mut batch) = batches.pop() {
            let Err(error) = self.write(&batch, lock_wait).await else {
                for row in batch {
                    row.reply(Ok(()));
                }
                continue;
            };
            if let Error::Database(error) = &error {
                if errors::is_about_connection(error) {
                    for row in batch {
                        row.reply(Err(Failure::Broken(message(error))));
                    }
                    return Err(ConnectionLost);
                }
                if errors::is_lock_timeout(error) {
                    lock_wait = LockWait::Brief;
                }
            }
            if batch.len() > 1 {
                // `batches` is a stack, so the older half is written first.
                let newer_half = batch.split_off(batch.len() / 2);
                batches.push(newer_half);
                batches.push(batch);
            } else if let Some(row) = batch.pop() {
                let failure = self.classify(&row, error).await;
                row.reply(Err(failure));
            }
        }
        Ok(())
    }

    /// Writes a batch in one transaction.
    async fn write(&mut self, batch: &[Row], lock_wait: LockWait) -> Result<(), Error> {
        let begin = match lock_wait {
            LockWait::Full => self.begin.clone(),
            LockWait::Brief => format!("{}; SET LOCAL lock_timeout = 2", self.begin),
        };
        let mut transaction = self.connection.begin_with(AssertSqlSafe(begin)).await?;
        // Read for every batch, so that a retry after ALTER TABLE needs no restart.
        self.column_types = self.table.column_types(&mut transaction).await?;
        let target = Target {
            settings: &self.settings,
            table: &self.table,
            column_types: &self.column_types,
        };
        for rows in batch.chunk_by(has_same_fields) {
            if let Err(error) = target.upsert(&mut transaction, rows).await {
                // A transaction that is only dropped would keep its locks until the next batch.
                let _ = transaction.rollback().await;
                return Err(error);
            }
        }
        Ok(transaction.commit().await?)
    }

    /// Decides what the error means for a row that failed alone.
    async fn classify(&mut self, row: &Row, error: Error) -> Failure {
        let error = match error {
            Error::NoColumn(name) => {
                let reason = format!("{} has no column in {}", field(&name), self.settings.table);
                return Failure::Own(Verdict::rejected(reason));
            }
            Error::Database(error) => error,
        };
        if let Some(column) = errors::null_column(&error) {
            let field = field(column);
            let reason = format!("{field} is missing or null, and its column is NOT NULL");
            Failure::Own(Verdict::rejected(reason))
        } else if errors::is_foreign_key_violation(&error) {
            // The row that this one refers to may be on its way.
            Failure::Answered(Verdict::retry(message(&error)))
        } else if errors::is_about_setup(&error) {
            Failure::Answered(Verdict::unavailable(message(&error)))
        } else if errors::is_about_row(&error) {
            match self.find_field_of_wrong_type(row).await {
                Some(reason) => Failure::Own(Verdict::rejected(reason)),
                None => Failure::Answered(Verdict::rejected(message(&error))),
            }
        } else {
            Failure::Answered(Verdict::retry(message(&error)))
        }
    }

    /// Tries each field alone, and says which one does not fit its column. The server's own message
    /// would quote the value and not name the column.
    async fn find_field_of_wrong_type(&mut self, row: &Row) -> Option<String> {
        let begin = AssertSqlSafe(self.begin.clone());
        let mut transaction = self.connection.begin_with(begin).await.ok()?;
        let mut reason = None;
        for column in columns_of(row, &self.column_types).ok()? {
            let Err(error) = column.try_value(&mut transaction, &row.data).await else {
                continue;
            };
            if !errors::is_about_connection(&error) {
                reason = Some(format!(
                    "{} does not fit its column, of type {}",
                    field(column.name),
                    column.sql_type
                ));
            }
            break;
        }
        transaction.rollback().await.ok()?;
        reason
    }
}

/// The table as one transaction sees it.
struct Target<'a> {
    settings: &'a Postgres,
    table: &'a Table,
    column_types: &'a ColumnTypes,
}

impl Target<'_> {
    /// Writes one or more rows that all have the same fields.
    async fn upsert(&self, db: &mut PgConnection, rows: &[Row]) -> Result<(), Error> {
        let columns = columns_of(&rows[0], self.column_types)?;
        let written = columns.len() + usize::from(self.settings.version_column.is_some());
        let coverage = if written < self.column_types.len() {
            Coverage::SomeColumns
        } else {
            Coverage::AllColumns
        };
        let sql = Upsert::new(self.table, self.settings, &columns).sql(coverage);
        let objects: Vec<&str> = rows.iter().map(|row| row.data.as_str()).collect();
        let versions: Vec<i64> = rows.iter().map(|row| row.version).collect();
        sqlx::query(AssertSqlSafe(sql))
            .persistent(false)
            .bind(format!("[{}]", objects.join(",")))
            .bind(versions)
            .bind(&self.table.name)
            .execute(db)
            .await?;
        Ok(())
    }
}

fn begin_statements(timeout: Duration) -> String {
    let lock_timeout = LOCK_TIMEOUT.as_millis();
    let timeout = timeout.as_millis();
    // The time zone is fixed because it decides how the versions' table spells a key with a time.
    format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL timezone = 'UTC';
         SET LOCAL jit = off;
         SET LOCAL lock_timeout = {lock_timeout};
         SET LOCAL statement_timeout = {timeout};
         SET LOCAL idle_in_transaction_session_timeout = {timeout}"
    )
}

fn has_same_fields(one: &Row, next: &Row) -> bool {
    one.fields == next.fields
}

/// The column of each of the row's fields.
fn columns_of<'a>(row: &'a Row, types: &'a ColumnTypes) -> Result<Vec<Column<'a>>, Error> {
    let mut columns = Vec::with_capacity(row.fields.len());
    for name in row.fields.iter() {
        let Some(sql_type) = types.get(name) else {
            return Err(Error::NoColumn(name.clone()));
        };
        columns.push(Column { name, sql_type });
    }
    Ok(columns)
}
