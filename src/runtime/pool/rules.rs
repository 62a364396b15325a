//! The subscriptions' maps, mails and retry settings, at one revision.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use outboxd_contract::Dispatch;
use outboxd_template::Shape;

use crate::policy::retry::RetryOverride;
use crate::store::claims;

/// A subscription's `map`, compiled when it is first used.
pub(super) struct Map {
    subscription: String,
    source: String,
    shape: OnceLock<Result<Shape, outboxd_template::Error>>,
}

impl Map {
    pub(super) fn apply(&self, dispatch: &mut Dispatch) -> Result<(), String> {
        let blame = |error: &outboxd_template::Error| {
            format!(
                "the map of subscription {}: {}",
                self.subscription,
                dispatch.conceal(&error.to_string())
            )
        };
        let shape = self
            .shape
            .get_or_init(|| Shape::compile(&self.source))
            .as_ref()
            .map_err(blame)?;
        let data = shape
            .render(&dispatch.event)
            .map_err(|error| blame(&error))?;
        dispatch.set_data(data);
        Ok(())
    }
}

#[derive(Clone, Default)]
pub(super) struct Rule {
    pub(super) map: Option<Arc<Map>>,
    /// Replaces a mail's target, so that a mended subscription mends its backlog.
    pub(super) mail: Option<Arc<str>>,
    pub(super) retry: RetryOverride,
    pub(super) dedupe: bool,
}

#[derive(Default)]
pub(super) struct Rules {
    pub(super) revision: i64,
    by_subscription: HashMap<i64, Rule>,
}

impl Rules {
    pub(super) fn new(revision: i64, rows: Vec<claims::Rules>) -> Self {
        let rule = |row: claims::Rules| {
            let retry = row
                .retry
                .and_then(|json| serde_json::from_str(&json).ok())
                .unwrap_or_default();
            let map = row.map.map(|source| {
                Arc::new(Map {
                    subscription: row.name,
                    source,
                    shape: OnceLock::new(),
                })
            });
            (
                row.id,
                Rule {
                    map,
                    mail: row.mail.map(Into::into),
                    retry,
                    dedupe: row.dedupe,
                },
            )
        };
        Self {
            revision,
            by_subscription: rows.into_iter().map(rule).collect(),
        }
    }

    pub(super) fn dedupes(&self, subscription_id: Option<i64>) -> bool {
        subscription_id
            .and_then(|id| self.by_subscription.get(&id))
            .is_some_and(|rule| rule.dedupe)
    }

    pub(super) fn of(&self, subscription_id: Option<i64>) -> Rule {
        subscription_id
            .and_then(|id| self.by_subscription.get(&id))
            .cloned()
            .unwrap_or_default()
    }
}
