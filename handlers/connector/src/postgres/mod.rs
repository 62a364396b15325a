//! Upserts into a table of another database. Rows that come while one transaction runs share the next.

mod statement;
mod writer;

use std::collections::BTreeMap;
use std::time::Duration;

use outboxd_contract::{Confidential, Dispatch, Verdict, one_line};
use serde_json::value::RawValue;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use writer::{Row, Writer};

use crate::Address;
use crate::link::{Failure, Protocol};

/// A connector of `kind: postgres`.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct Postgres {
    pub url: Address,
    pub table: String,
    pub key: Vec<String>,
    pub version_column: Option<String>,
}

/// The destination's `concurrency` bounds the channel. The writer ends when this is dropped.
pub(crate) struct Connection {
    rows: mpsc::UnboundedSender<Row>,
    _writer: JoinSet<()>,
}

impl Protocol for Postgres {
    type Connection = Connection;

    fn describe(&self) -> (String, Confidential) {
        (self.url.host(), self.url.secrets())
    }

    fn key(&self) -> &[String] {
        &self.key
    }

    async fn connect(&self, timeout: Duration) -> Result<Connection, Verdict> {
        let ((rows, inbox), mut writer) = (mpsc::unbounded_channel(), JoinSet::new());
        writer.spawn(Writer::open(self.clone(), timeout).await?.run(inbox));
        Ok(Connection {
            rows,
            _writer: writer,
        })
    }

    async fn push(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
    ) -> Result<Option<String>, Failure> {
        let (fields, (reply, answer)) = (self.fields(dispatch.data())?, oneshot::channel());
        // If the writer has ended, so has `reply`.
        let _ = connection.rows.send(Row {
            data: dispatch.data().to_owned(),
            fields,
            version: dispatch.event.event_id,
            reply,
        });
        answer
            .await
            .map_err(|_| Failure::Broken("the connection was lost".to_owned()))?
            .map(|()| None)
    }
}

impl Postgres {
    /// The names in the object, sorted.
    fn fields(&self, data: &str) -> Result<Vec<String>, Verdict> {
        let object: BTreeMap<String, &RawValue> = serde_json::from_str(data)
            .map_err(|_| Verdict::rejected("the data is not a JSON object"))?;
        if let Some(key) = self
            .key
            .iter()
            .find(|key| object.get(*key).is_none_or(|value| value.get() == "null"))
        {
            return Err(Verdict::rejected(format!(
                "{}, which is in the key, is missing or null",
                field(key)
            )));
        }
        match self
            .version_column
            .as_ref()
            .filter(|column| object.contains_key(*column))
        {
            Some(column) => Err(Verdict::rejected(format!(
                "{} is the version_column, which outboxd sets",
                field(column)
            ))),
            None => Ok(object.into_keys().collect()),
        }
    }
}

fn field(name: &str) -> String {
    format!("the field `{}`", one_line(name, 80))
}
