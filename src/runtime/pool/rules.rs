//! The parts of subscriptions that a worker applies: their maps, mails, retry settings and dedupe.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use outboxd_contract::Dispatch;
use outboxd_template::{Shape, spend_on_compiling};

use crate::policy::retry::RetryOverride;
use crate::store::claims::Claimed;
use crate::store::rules::SubscriptionRule;
use crate::store::{self, Connection};

/// A rule that no claim has used for this long, or for twice as long at most, is forgotten.
const UNUSED_LIFE: Duration = Duration::from_secs(30);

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

/// The rules of the subscriptions that have had work lately.
pub(super) struct Rules {
    by_subscription: HashMap<i64, Known>,
    next_clearing: Instant,
}

struct Known {
    rule: Rule,
    digest: Option<i64>,
    /// A claim has used it since the last clearing.
    is_used: bool,
}

impl Rules {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            by_subscription: HashMap::new(),
            next_clearing: now + UNUSED_LIFE,
        }
    }

    /// Reads those rules of a claim's rows that are not known, or have changed.
    pub(super) async fn update_for(
        &mut self,
        connection: &mut Connection,
        rows: &[Claimed],
    ) -> store::Result<()> {
        let mut outdated = Vec::new();
        for row in rows {
            let Some(id) = id_with_rule(row) else {
                continue;
            };
            match self.by_subscription.get_mut(&id) {
                Some(known) if known.digest == row.rule_digest => known.is_used = true,
                _ => outdated.push(id),
            }
        }
        if outdated.is_empty() {
            return Ok(());
        }
        for row in store::rules::read(connection, &outdated).await? {
            let id = row.id;
            let known = Known {
                digest: row.digest,
                rule: Rule::from(row),
                is_used: true,
            };
            self.by_subscription.insert(id, known);
        }
        Ok(())
    }

    pub(super) fn dedupes(&self, row: &Claimed) -> bool {
        row.dispatch.is_ok() && self.find(row).is_some_and(|rule| rule.dedupe)
    }

    /// The rule of the row's subscription, or the default if it has none.
    pub(super) fn of(&self, row: &Claimed) -> Rule {
        self.find(row).cloned().unwrap_or_default()
    }

    pub(super) fn forget_unused(&mut self, now: Instant) {
        if now >= self.next_clearing {
            self.next_clearing = now + UNUSED_LIFE;
            let rules = &mut self.by_subscription;
            rules.retain(|_, known| std::mem::take(&mut known.is_used));
            rules.shrink_to_fit();
        }
    }

    fn find(&self, row: &Claimed) -> Option<&Rule> {
        let known = self.by_subscription.get(&id_with_rule(row)?)?;
        Some(&known.rule)
    }
}

/// The id of the row's subscription, if that has a rule.
fn id_with_rule(row: &Claimed) -> Option<i64> {
    row.rule_digest.and(row.subscription_id)
}
