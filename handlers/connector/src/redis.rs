//! Redis Streams. All attempts share one connection, which pipelines them.

use std::time::Duration;

use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::{Text, is_template};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ErrorKind, RedisError};

use crate::address::Address;
use crate::link::{Failure, Protocol};
use crate::message::{Message, render};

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
    /// The stream.
    type Prepared = String;

    fn host(&self) -> String {
        self.url.host()
    }

    fn secrets(&self) -> Confidential {
        self.url.secrets()
    }

    fn prepare(&self, dispatch: &Dispatch) -> Result<String, Verdict> {
        render("stream", &self.stream, dispatch)
    }

    async fn connect(&self, _: Duration) -> Result<MultiplexedConnection, Verdict> {
        let client = redis::Client::open(self.url.with_login().as_str())
            .map_err(|error| Verdict::unavailable(error.to_string()))?;
        // The attempt's own timeout covers both connecting and the response.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let connecting = client.get_multiplexed_async_connection_with_config(&config);
        match connecting.await {
            Ok(connection) => Ok(connection),
            Err(error) if is_about_login(&error) => Err(Verdict::unavailable(error.to_string())),
            Err(error) => Err(Verdict::retry(format!("could not connect: {error}"))),
        }
    }

    async fn send(
        &self,
        connection: &MultiplexedConnection,
        dispatch: &Dispatch,
        stream: &Self::Prepared,
    ) -> Result<Option<String>, Failure> {
        let message = Message::new(dispatch)?;
        let mut command = redis::cmd("XADD");
        command.arg(stream.as_str());
        if let Some(length) = self.max_len {
            command.arg("MAXLEN").arg("~").arg(length);
        }
        // The asterisk lets the server choose the entry's id.
        command.arg("*");
        command.arg("body").arg(message.body.as_slice());
        for (name, value) in message.headers() {
            command.arg(name).arg(value);
        }
        match command.query_async::<String>(&mut connection.clone()).await {
            Ok(id) => Ok(Some(serde_json::json!({ "id": id }).to_string())),
            Err(error) => Err(self.classify(&error)),
        }
    }
}

impl Redis {
    fn classify(&self, error: &RedisError) -> Failure {
        let reason = error.to_string();
        match error.code() {
            // When the stream varies by message, the user may lack the right to this stream alone.
            Some("NOPERM") if is_template(self.stream.source()) => {
                Failure::Answered(Verdict::retry(reason))
            }
            _ if is_about_login(error) => Failure::Answered(Verdict::unavailable(reason)),
            // An error without a code is not the server's. READONLY comes from a primary that a
            // failover has demoted, and connecting to the same name again finds the new primary.
            None | Some("READONLY") => Failure::Broken(reason),
            Some(_) => Failure::Answered(Verdict::retry(reason)),
        }
    }
}

fn is_about_login(error: &RedisError) -> bool {
    error.kind() == ErrorKind::AuthenticationFailed
        || matches!(error.code(), Some("NOAUTH" | "WRONGPASS" | "NOPERM"))
}
