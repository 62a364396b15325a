//! An endpoint that was made through the API, in the form in which it is stored.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::model::EndpointSettings;
use super::request::{self, Mistake};
use crate::policy::sealing;

/// The most earlier secrets that sign beside the current one.
const MAX_RETIRING: usize = 3;

/// The definition of an endpoint that was made at run time. It reaches the database only sealed.
///
/// Every later release must read this JSON, so a new field needs a default. To give these
/// endpoints another key of the file's, add a field here and pass it on in `signed_with`. A
/// worker gives all these endpoints the default limits, so a key such as `rate` also needs
/// `runtime::routes` to read it, and to follow changes.
#[derive(Serialize, Deserialize)]
pub(crate) struct RuntimeEndpoint {
    pub(crate) url: String,
    pub(crate) secret: String,
    /// Earlier secrets, newest first, each with the time until which it signs too.
    retiring: Vec<(String, DateTime<Utc>)>,
}

/// A span of time in which an endpoint signs with the same secrets.
pub(crate) struct SigningStage {
    pub(crate) settings: EndpointSettings,
    /// The time from now until the stage ends. The last stage never ends.
    pub(crate) lasts: Option<Duration>,
}

impl RuntimeEndpoint {
    /// An endpoint with a new random secret.
    pub(crate) fn new(url: String) -> Self {
        Self {
            url,
            secret: new_secret(),
            retiring: Vec::new(),
        }
    }

    /// Checks the definition by the rules of the file. The result has only the current secret.
    pub(crate) fn settings(&self) -> Result<EndpointSettings, Mistake> {
        self.signed_with(&[])
    }

    /// Replaces the secret with a new one. No earlier secret signs for longer than `overlap`.
    pub(crate) fn rotate(&mut self, now: DateTime<Utc>, overlap: Duration) {
        let deadline = now + overlap;
        let previous = std::mem::replace(&mut self.secret, new_secret());
        self.retiring.insert(0, (previous, deadline));
        for (_, until) in &mut self.retiring {
            *until = deadline.min(*until);
        }
        self.retiring.retain(|(_, until)| *until > now);
        self.retiring.truncate(MAX_RETIRING);
    }

    /// The stages from `now` on, in order. Each signs with one secret fewer than the one before.
    pub(crate) fn stages(&self, now: DateTime<Utc>) -> Result<Vec<SigningStage>, Mistake> {
        let mut retiring = self.retiring.clone();
        retiring.retain(|(_, until)| *until > now);
        retiring.sort_by_key(|(_, until)| *until);
        let mut stages = Vec::new();
        for expired in 0..=retiring.len() {
            let signing = &retiring[expired..];
            let end = signing.first().map(|(_, until)| *until);
            stages.push(SigningStage {
                settings: self.signed_with(signing)?,
                lasts: end.map(|end| (end - now).to_std().unwrap_or_default()),
            });
        }
        Ok(stages)
    }

    fn signed_with(
        &self,
        retiring: &[(String, DateTime<Utc>)],
    ) -> Result<EndpointSettings, Mistake> {
        let mut secrets = vec![&self.secret];
        secrets.extend(retiring.iter().map(|(secret, _)| secret));
        request::endpoint(&json!({"url": self.url, "secret": secrets}))
    }
}

fn new_secret() -> String {
    format!("whsec_{}", STANDARD.encode(sealing::random_key()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn midnight() -> DateTime<Utc> {
        "2026-01-31T00:00:00Z".parse().unwrap()
    }

    fn stage_lengths(endpoint: &RuntimeEndpoint) -> Vec<Option<Duration>> {
        let stages = endpoint.stages(midnight()).unwrap();
        stages.iter().map(|stage| stage.lasts).collect()
    }

    #[test]
    fn what_the_first_release_sealed_is_read_and_written_alike() {
        let secret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
        let stored = json!({
            "url": "http://127.0.0.1:1/${not-a-variable",
            "secret": secret,
            "retiring": [[secret, "2026-01-31T01:00:00Z"], [secret, "2026-01-30T00:00:00Z"]],
        });
        let endpoint: RuntimeEndpoint = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(stage_lengths(&endpoint), [Some(HOUR), None]);
        assert_eq!(json!(endpoint), stored);
    }

    #[test]
    fn a_rotation_keeps_three_earlier_secrets_for_no_longer_than_its_overlap() {
        let mut endpoint = RuntimeEndpoint::new("http://127.0.0.1:1".to_owned());
        for hours in [1, 2, 5, 3] {
            endpoint.rotate(midnight(), HOUR * hours);
        }
        assert_eq!(
            stage_lengths(&endpoint),
            [Some(HOUR * 2), Some(HOUR * 3), Some(HOUR * 3), None]
        );
        endpoint.rotate(midnight(), Duration::ZERO);
        assert_eq!(stage_lengths(&endpoint), [None]);
    }
}
