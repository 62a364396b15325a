//! Kafka, through an idempotent producer. The key is the aggregate's id, so one aggregate stays in one partition.

use std::sync::{Arc, Mutex, PoisonError};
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
use crate::{Message, fill};

/// The producer tries a refused login again well within this.
const REFUSAL_LASTS: Duration = Duration::from_secs(15);
/// `sent` depends on these, or they have a key of their own.
const FIXED: [&str; 8] = [
    "acks",
    "request.required.acks",
    "enable.idempotence",
    "bootstrap.servers",
    "message.timeout.ms",
    "delivery.timeout.ms",
    "delivery.report.only.error",
    "transactional.id",
];

/// A connector of `kind: kafka`.
#[derive(Clone)]
pub struct Kafka {
    /// Hosts and ports, with commas between.
    pub brokers: String,
    /// The topic to produce to.
    pub topic: Text,
    /// Properties of librdkafka.
    pub options: Vec<(String, String)>,
}

/// Whether a connector may have this property. The error does not quote the value.
pub fn check_option(name: &str, value: &str) -> Result<(), &'static str> {
    if FIXED.contains(&name) {
        return Err("outboxd sets this property itself");
    }
    let config = ClientConfig::new().set(name, value).create_native_config();
    config
        .map(drop)
        .map_err(|_| "librdkafka has no such property, or refuses its value")
}

/// A refused login fails no message by itself: the producer only tells this watcher.
#[derive(Clone, Default)]
pub(crate) struct Watcher {
    last: Arc<Mutex<Option<(String, Instant)>>>,
    news: Arc<Notify>,
}

impl ClientContext for Watcher {
    fn error(&self, error: KafkaError, reason: &str) {
        if matches!(
            error.rdkafka_error_code(),
            Some(Code::Authentication | Code::SaslAuthenticationFailed)
        ) {
            *self.last.lock().unwrap_or_else(PoisonError::into_inner) =
                Some((reason.to_owned(), Instant::now()));
            self.news.notify_waiters();
        }
    }
}

impl Watcher {
    async fn refusal(&self) -> String {
        loop {
            let next = self.news.notified();
            let known = self
                .last
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .clone();
            match known {
                Some((reason, at)) if at.elapsed() < REFUSAL_LASTS => return reason,
                _ => next.await,
            }
        }
    }
}

impl Protocol for Kafka {
    type Connection = (FutureProducer<Watcher>, Watcher);

    fn describe(&self) -> (String, Confidential) {
        let mut secrets = Confidential::default();
        let is_secret = |name: &str| {
            ["password", "secret", "key"]
                .iter()
                .any(|word| name.contains(word))
        };
        secrets.extend(
            self.options
                .iter()
                .filter(|(name, _)| is_secret(name))
                .map(|(_, value)| value),
        );
        (self.brokers.clone(), secrets)
    }

    async fn connect(&self, timeout: Duration) -> Result<Self::Connection, Verdict> {
        let (mut config, watcher) = (ClientConfig::new(), Watcher::default());
        // The partitioner is that of the Java client.
        config
            .set("client.id", "outboxd")
            .set("partitioner", "murmur2_random")
            .set("linger.ms", "1");
        config.extend(self.options.iter().cloned());
        config
            .set("bootstrap.servers", &self.brokers)
            .set("enable.idempotence", "true")
            .set("acks", "all");
        config.set("message.timeout.ms", timeout.as_millis().max(2).to_string());
        let producer = config.create_with_context(watcher.clone());
        Ok((
            producer.map_err(|error| Verdict::unavailable(error.to_string()))?,
            watcher,
        ))
    }

    async fn push(
        &self,
        (producer, watcher): &Self::Connection,
        dispatch: &Dispatch,
    ) -> Result<Option<String>, Failure> {
        let (message, topic) = (
            Message::new(dispatch)?,
            fill("topic", &self.topic, dispatch)?,
        );
        check_topic(&topic).map_err(|cause| Verdict::rejected(format!("topic: {cause}")))?;
        let add = |headers: OwnedHeaders, (key, value)| {
            headers.insert(Header {
                key,
                value: Some(value),
            })
        };
        let record = FutureRecord::to(&topic)
            .key(&dispatch.event.aggregate_id)
            .payload(&message.body)
            .headers(message.headers().fold(OwnedHeaders::new(), add));
        let outcome = tokio::select! {
            outcome = producer.send(record, Duration::ZERO) => outcome,
            reason = watcher.refusal() => return Err(Failure::Answered(Verdict::unavailable(reason))),
        };
        let error = match outcome {
            Ok(at) => {
                return Ok(Some(
                    serde_json::json!({"partition": at.partition, "offset": at.offset}).to_string(),
                ));
            }
            Err((error, _)) => error,
        };
        let reason = error.to_string();
        Err(match error.rdkafka_error_code() {
            Some(Code::MessageSizeTooLarge | Code::InvalidRecord | Code::InvalidTopic) => {
                Failure::Answered(Verdict::rejected(reason))
            }
            Some(Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed)
                if !is_template(self.topic.source()) =>
            {
                Failure::Answered(Verdict::unavailable(reason))
            }
            Some(Code::Fatal) => Failure::Broken(reason),
            _ => Failure::Answered(Verdict::retry(reason)),
        })
    }
}

/// Whether Kafka allows this name.
pub fn check_topic(topic: &str) -> Result<(), &'static str> {
    let is_valid = (1..=249).contains(&topic.len())
        && topic
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    is_valid
        .then_some(())
        .ok_or("a topic is 1 to 249 letters, digits and . _ -")
}
