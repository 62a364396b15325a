//! Kafka, through an idempotent producer. A record's key is the aggregate's id, so the events of
//! one aggregate stay in one partition.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::{Text, is_template};
#[doc(hidden)]
pub use rdkafka;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::{ClientConfig, ClientContext};
use tokio::sync::Notify;

use crate::link::{Failure, Protocol};
use crate::message::{Message, render};

/// How long a refused login fails attempts. The producer logs in again well within this time, so
/// a login that is still wrong is refused again before the last refusal expires.
const REFUSAL_LASTS: Duration = Duration::from_secs(15);

/// The properties that `options` may not set. Either the meaning of `sent` depends on them, or
/// the connector has a key of its own for them.
const FIXED_PROPERTIES: [&str; 8] = [
    "acks",
    "request.required.acks",
    "enable.idempotence",
    "bootstrap.servers",
    "message.timeout.ms",
    "delivery.timeout.ms",
    "delivery.report.only.error",
    "transactional.id",
];

/// A property whose name has one of these words holds a secret.
const SECRET_WORDS: [&str; 3] = ["password", "secret", "key"];

/// A connector of `kind: kafka`.
#[derive(Clone)]
pub struct Kafka {
    /// Hosts and ports, with commas between them.
    pub brokers: String,
    /// The topic to produce to.
    pub topic: Text,
    /// The names and values of properties of librdkafka.
    pub options: Vec<(String, String)>,
}

/// Checks that a connector may have this property. The error does not quote the value.
pub fn check_option(name: &str, value: &str) -> Result<(), &'static str> {
    if FIXED_PROPERTIES.contains(&name) {
        return Err("outboxd sets this property itself");
    }
    match ClientConfig::new().set(name, value).create_native_config() {
        Ok(_) => Ok(()),
        Err(_) => Err("librdkafka has no such property, or refuses its value"),
    }
}

/// Checks that Kafka allows a topic of this name.
pub fn check_topic(topic: &str) -> Result<(), &'static str> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if !(1..=249).contains(&topic.len()) || !topic.bytes().all(is_allowed) {
        return Err("a topic is 1 to 249 letters, digits and . _ -");
    }
    Ok(())
}

pub(crate) struct Connection {
    producer: FutureProducer<LoginWatcher>,
    watcher: LoginWatcher,
}

impl Protocol for Kafka {
    type Connection = Connection;
    /// The topic.
    type Prepared = String;

    fn host(&self) -> String {
        self.brokers.clone()
    }

    fn secrets(&self) -> Confidential {
        let mut secrets = Confidential::default();
        for (name, value) in &self.options {
            if SECRET_WORDS.iter().any(|word| name.contains(word)) {
                secrets.extend([value]);
            }
        }
        secrets
    }

    fn prepare(&self, dispatch: &Dispatch) -> Result<String, Verdict> {
        render("topic", &self.topic, dispatch)
    }

    async fn connect(&self, timeout: Duration) -> Result<Connection, Verdict> {
        let mut config = ClientConfig::new();
        // `options` may override these three. The partitioner is that of the Java client.
        config.set("client.id", "outboxd");
        config.set("partitioner", "murmur2_random");
        config.set("linger.ms", "1");
        config.extend(self.options.iter().cloned());
        config.set("bootstrap.servers", &self.brokers);
        config.set("enable.idempotence", "true");
        config.set("acks", "all");
        config.set("message.timeout.ms", timeout.as_millis().max(2).to_string());

        let watcher = LoginWatcher::default();
        let producer = config
            .create_with_context(watcher.clone())
            .map_err(|error| Verdict::unavailable(error.to_string()))?;
        Ok(Connection { producer, watcher })
    }

    async fn send(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
        topic: &Self::Prepared,
    ) -> Result<Option<String>, Failure> {
        let message = Message::new(dispatch)?;
        check_topic(topic).map_err(|cause| Verdict::rejected(format!("topic: {cause}")))?;
        let record = FutureRecord::to(topic)
            .key(&dispatch.event.aggregate_id)
            .payload(&message.body)
            .headers(headers(&message));

        let outcome = tokio::select! {
            outcome = connection.producer.send(record, Duration::ZERO) => outcome,
            reason = connection.watcher.wait_for_refusal() => {
                return Err(Failure::Answered(Verdict::unavailable(reason)));
            }
        };
        let delivery = outcome.map_err(|(error, _)| self.classify(&error))?;
        let result = serde_json::json!({
            "partition": delivery.partition,
            "offset": delivery.offset,
        });
        Ok(Some(result.to_string()))
    }
}

impl Kafka {
    fn classify(&self, error: &KafkaError) -> Failure {
        let reason = error.to_string();
        match error.rdkafka_error_code() {
            Some(Code::MessageSizeTooLarge | Code::InvalidRecord | Code::InvalidTopic) => {
                Failure::Answered(Verdict::rejected(reason))
            }
            // When the topic varies by message, the user may lack the right to this topic alone.
            Some(Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed)
                if !is_template(self.topic.source()) =>
            {
                Failure::Answered(Verdict::unavailable(reason))
            }
            Some(Code::Fatal) => Failure::Broken(reason),
            _ => Failure::Answered(Verdict::retry(reason)),
        }
    }
}

fn headers(message: &Message<'_>) -> OwnedHeaders {
    let mut headers = OwnedHeaders::new();
    for (key, value) in message.headers() {
        let value = Some(value);
        headers = headers.insert(Header { key, value });
    }
    headers
}

/// Hears of refused logins. librdkafka fails no message because of one: it only reports the refusal
/// to the producer's context, which is this type.
#[derive(Clone, Default)]
struct LoginWatcher {
    last_refusal: Arc<Mutex<Option<Refusal>>>,
    refused: Arc<Notify>,
}

struct Refusal {
    reason: String,
    at: Instant,
}

impl ClientContext for LoginWatcher {
    fn error(&self, error: KafkaError, reason: &str) {
        if let Some(Code::Authentication | Code::SaslAuthenticationFailed) =
            error.rdkafka_error_code()
        {
            *self.last_refusal() = Some(Refusal {
                reason: reason.to_owned(),
                at: Instant::now(),
            });
            self.refused.notify_waiters();
        }
    }
}

impl LoginWatcher {
    /// Returns the reason of a recent refusal, and waits for one if there is none.
    async fn wait_for_refusal(&self) -> String {
        loop {
            // Subscribing comes first, so that a refusal just after the check below is not missed.
            let next = self.refused.notified();
            if let Some(refusal) = &*self.last_refusal()
                && refusal.at.elapsed() < REFUSAL_LASTS
            {
                return refusal.reason.clone();
            }
            next.await;
        }
    }

    fn last_refusal(&self) -> MutexGuard<'_, Option<Refusal>> {
        self.last_refusal
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}
