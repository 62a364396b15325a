//! Upserts into a table of another database. The rows that arrive while one transaction runs share
//! the next transaction.

mod errors;
mod settings;
mod table;
mod upsert;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use errors::field;
use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_cpu::{PARSE_BYTE, spend};
use serde_json::value::RawValue;
pub use settings::Postgres;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use writer::{Row, Writer};

use crate::link::{Failure, Protocol};

/// The way to the writer, which is a task that owns the database connection.
pub(crate) struct Connection {
    /// Each attempt waits for its row, so the destination's `concurrency` bounds this channel.
    rows: mpsc::UnboundedSender<Row>,
    /// Dropping this ends the writer.
    _writer: JoinSet<()>,
}

impl Protocol for Postgres {
    type Connection = Connection;
    /// The sorted names of the data's fields.
    type Prepared = Arc<[String]>;

    fn host(&self) -> String {
        self.url.to_string()
    }

    fn secrets(&self) -> Confidential {
        let mut secrets = Confidential::default();
        secrets.extend(self.url.password());
        secrets
    }

    fn required_fields(&self) -> &[String] {
        &self.key
    }

    fn prepare(&self, dispatch: &Dispatch) -> Result<Self::Prepared, Verdict> {
        let data = dispatch.data();
        spend(data.len() * PARSE_BYTE).map_err(|error| Verdict::retry(error.to_string()))?;
        field_names(self, data).map(Arc::from)
    }

    async fn connect(&self, timeout: Duration) -> Result<Connection, Verdict> {
        let writer = Writer::open(self.clone(), timeout).await?;
        let (rows, inbox) = mpsc::unbounded_channel();
        let mut task = JoinSet::new();
        task.spawn(writer.run(inbox));
        Ok(Connection {
            rows,
            _writer: task,
        })
    }

    async fn send(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
        fields: &Self::Prepared,
    ) -> Result<Option<String>, Failure> {
        let (reply, outcome) = oneshot::channel();
        // If the writer has ended, the row is dropped with its `reply`, which fails the wait below.
        let _ = connection.rows.send(Row {
            data: dispatch.data().to_owned(),
            fields: Arc::clone(fields),
            version: dispatch.event.event_id,
            reply,
        });
        match outcome.await {
            Ok(Ok(())) => Ok(None),
            Ok(Err(failure)) => Err(failure),
            Err(_) => Err(Failure::Broken("the connection was lost".to_owned())),
        }
    }
}

/// The sorted names of the fields in `data`, once it is known to be an object that can be a row.
fn field_names(settings: &Postgres, data: &str) -> Result<Vec<String>, Verdict> {
    let object: BTreeMap<String, &RawValue> = serde_json::from_str(data)
        .map_err(|_| Verdict::rejected("the data is not a JSON object"))?;
    for column in &settings.key {
        if object.get(column).is_none_or(|value| value.get() == "null") {
            let reason = format!("{}, which is in the key, is missing or null", field(column));
            return Err(Verdict::rejected(reason));
        }
    }
    if let Some(column) = &settings.version_column
        && object.contains_key(column)
    {
        let field = field(column);
        let reason = format!("{field} is the version_column, which outboxd sets");
        return Err(Verdict::rejected(reason));
    }
    Ok(object.into_keys().collect())
}
