//! The parts of subscriptions that a worker applies: their maps, mails, retry settings and dedupe.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use outboxd_contract::Dispatch;
use outboxd_template::{Shape, spend_on_compiling};

use crate::policy::retry::RetryOverride;
use crate::store::claims::SubscriptionRule;

/// A subscription's `map`, compiled when it is first used.
pub(super) struct Map {
    subscription: String,
    source: String,
    shape: OnceLock<Result<Shape, outboxd_template::Error>>,
}

impl Map {
    /// Makes the map's result the dispatch's data. An error holds no value of the payload.
    pub(super) async fn apply(self: Arc<Self>, dispatch: &mut Dispatch) -> Result<(), String> {
        let rendering = dispatch.compute(0, move |dispatch| self.render(dispatch));
        let data = rendering.await?;
        dispatch.set_data(data);
        Ok(())
    }

    fn render(&self, dispatch: &Dispatch) -> Result<String, String> {
        let explain = |error: &outboxd_template::Error| {
            let cause = dispatch.conceal(&error.to_string());
            format!("the map of subscription {}: {cause}", self.subscription)
        };
        if self.shape.get().is_none() {
            spend_on_compiling(&self.source).map_err(|error| explain(&error))?;
        }
        let compiled = self.shape.get_or_init(|| Shape::compile(&self.source));
        let shape = compiled.as_ref().map_err(explain)?;
        let rendered = shape.render(&dispatch.event);
        rendered.map_err(|error| explain(&error))
    }
}

/// What one subscription asks of a worker. The default asks for nothing.
#[derive(Clone, Default)]
pub(super) struct Rule {
    pub(super) map: Option<Arc<Map>>,
    /// It replaces the target that is stored with a mail's dispatch. So correcting a subscription
    /// also corrects the mails in its backlog.
    pub(super) mail: Option<Arc<str>>,
    pub(super) retry: RetryOverride,
    pub(super) dedupe: bool,
}

impl From<SubscriptionRule> for Rule {
    fn from(row: SubscriptionRule) -> Self {
        let map = row.map.map(|source| Map {
            subscription: row.name,
            source,
            shape: OnceLock::new(),
        });
        let retry = row.retry.and_then(|json| serde_json::from_str(&json).ok());
        Self {
            map: map.map(Arc::new),
            mail: row.mail.map(Arc::from),
            retry: retry.unwrap_or_default(),
            dedupe: row.dedupe,
        }
    }
}

/// The rules of all subscriptions, as they were at one revision.
#[derive(Default)]
pub(super) struct Rules {
    pub(super) revision: i64,
    by_subscription: HashMap<i64, Rule>,
}

impl Rules {
    pub(super) fn new(revision: i64, rows: Vec<SubscriptionRule>) -> Self {
        let rules = rows.into_iter().map(|row| (row.id, Rule::from(row)));
        Self {
            revision,
            by_subscription: rules.collect(),
        }
    }

    pub(super) fn dedupes(&self, subscription_id: Option<i64>) -> bool {
        self.find(subscription_id).is_some_and(|rule| rule.dedupe)
    }

    /// The subscription's rule, or the default if there is no subscription or it has no rule.
    pub(super) fn of(&self, subscription_id: Option<i64>) -> Rule {
        self.find(subscription_id).cloned().unwrap_or_default()
    }

    fn find(&self, subscription_id: Option<i64>) -> Option<&Rule> {
        self.by_subscription.get(&subscription_id?)
    }
}
