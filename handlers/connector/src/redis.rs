//! Redis Streams. All attempts share one connection, which pipelines them.

use std::time::Duration;

use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::{Text, is_template};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ErrorKind, RedisError};

use crate::link::{Failure, Protocol};
use crate::{Address, Message, fill};

/// A connector of `kind: redis`.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct Redis {
    pub url: Address,
    pub stream: Text,
    pub max_len: Option<u64>,
}

impl Protocol for Redis {
    type Connection = MultiplexedConnection;

    fn describe(&self) -> (String, Confidential) {
        (self.url.host(), self.url.secrets())
    }

    async fn connect(&self, _: Duration) -> Result<MultiplexedConnection, Verdict> {
        let client = redis::Client::open(self.url.0.as_str())
            .map_err(|error| Verdict::unavailable(error.to_string()))?;
        // The attempt's own deadline covers both.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .map_err(|error| match is_about_login(&error) {
                true => Verdict::unavailable(error.to_string()),
                false => Verdict::retry(format!("could not connect: {error}")),
            })
    }

    async fn push(
        &self,
        connection: &MultiplexedConnection,
        dispatch: &Dispatch,
    ) -> Result<Option<String>, Failure> {
        let (message, mut command) = (Message::new(dispatch)?, redis::cmd("XADD"));
        command.arg(fill("stream", &self.stream, dispatch)?);
        if let Some(length) = self.max_len {
            command.arg(("MAXLEN", "~", length));
        }
        command.arg(("*", "body")).arg(&message.body[..]);
        message.headers().for_each(|field| _ = command.arg(field));
        match command.query_async::<String>(&mut connection.clone()).await {
            Ok(id) => Ok(Some(serde_json::json!({ "id": id }).to_string())),
            // The right may be missing for this message's stream alone.
            Err(error) if error.code() == Some("NOPERM") && is_template(self.stream.source()) => {
                Err(Failure::Answered(Verdict::retry(error.to_string())))
            }
            Err(error) if is_about_login(&error) => {
                Err(Failure::Answered(Verdict::unavailable(error.to_string())))
            }
            // After a failover, the name leads to the new primary.
            Err(error) if matches!(error.code(), None | Some("READONLY")) => {
                Err(Failure::Broken(error.to_string()))
            }
            Err(error) => Err(Failure::Answered(Verdict::retry(error.to_string()))),
        }
    }
}

fn is_about_login(error: &RedisError) -> bool {
    error.kind() == ErrorKind::AuthenticationFailed
        || matches!(error.code(), Some("NOAUTH" | "WRONGPASS" | "NOPERM"))
}
