//! The connectors of outboxd. Each connects when it first has a message, so one that is down stops nothing else.

pub mod amqp;
pub mod http;
#[cfg(feature = "kafka")]
pub mod kafka;
mod link;
pub mod nats;
pub mod postgres;
pub mod redis;

pub use link::Connector;
use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::Text;
use percent_encoding::percent_decode_str;
use url::Url;

/// A server's URL. It may hold a login, so nothing prints more than its host and port.
#[derive(Clone)]
pub struct Address(Url);

impl Address {
    /// The error does not quote it.
    pub fn parse(text: &str, schemes: &[&str]) -> Result<Self, String> {
        let url = Url::parse(text)
            .ok()
            .filter(|url| schemes.contains(&url.scheme()));
        let expected = schemes
            .iter()
            .map(|scheme| format!("{scheme}://"))
            .collect::<Vec<_>>()
            .join(" or ");
        url.map(Self).ok_or(format!(
            "expected a URL that starts with {expected}, with any of / ? # @ in a password percent-encoded"
        ))
    }

    /// The user name and the password, either of which may be empty.
    fn login(&self) -> [String; 2] {
        [self.0.username(), self.0.password().unwrap_or_default()]
            .map(|text| percent_decode_str(text).decode_utf8_lossy().into_owned())
    }

    fn without_login(&self) -> Url {
        let mut url = self.0.clone();
        let _ = (url.set_username(""), url.set_password(None));
        url
    }

    fn host(&self) -> String {
        let host = self.0.host_str().unwrap_or("the local socket");
        self.0
            .port()
            .map_or_else(|| host.to_owned(), |port| format!("{host}:{port}"))
    }

    fn secrets(&self) -> Confidential {
        let ([username, password], mut secrets) = (self.login(), Confidential::default());
        // A user name alone is a token, except to PostgreSQL.
        let is_token = password.is_empty() && !self.0.scheme().starts_with("postgres");
        secrets.extend([if is_token { username } else { password }]);
        secrets.extend(
            self.0
                .query_pairs()
                .filter(|(key, _)| key.contains("pass"))
                .map(|(_, value)| value),
        );
        secrets
    }
}

/// What a broker gets.
struct Message<'a> {
    id: String,
    body: Vec<u8>,
    dispatch: &'a Dispatch,
}

impl<'a> Message<'a> {
    fn new(dispatch: &'a Dispatch) -> Result<Self, Verdict> {
        let body = dispatch.body().map_err(|error| {
            Verdict::rejected(format!("the body could not be written: {error}"))
        })?;
        Ok(Self {
            id: dispatch.message_id(),
            body,
            dispatch,
        })
    }

    fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let trace = self
            .dispatch
            .traceparent
            .as_deref()
            .map(|context| ("traceparent", context));
        [
            ("dispatch_id", &*self.id),
            ("event_type", &self.dispatch.event.event_type),
        ]
        .into_iter()
        .chain(trace)
    }
}

/// Fills in the template under `key`.
fn fill(key: &str, template: &Text, dispatch: &Dispatch) -> Result<String, Verdict> {
    template
        .render(&dispatch.event)
        .map_err(|error| Verdict::rejected(format!("{key}: {error}")))
}
