//! The ledger in memory. With `admission` and `routing`, it repeats what `publish` does in SQL; one suite of tests
//! holds both to the same rules.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use outboxd_client::internal::Refusal;
use outboxd_contract::Event;
use serde_json::Value;
use uuid::Uuid;

use super::Routed;
use super::admission::Admission;
use super::routing::Router;
use crate::config::{Config, ConfigError};
use crate::policy::names::matches_glob;
use crate::store::events::Selection;
use crate::store::publish::Arguments;

pub(super) struct Memory {
    admission: Admission,
    router: Router,
    ledger: Mutex<Ledger>,
}

/// An event's id is its place in `events`, from 1.
#[derive(Default)]
struct Ledger {
    events: Vec<(Event, Vec<Routed>)>,
    by_uid: HashMap<Uuid, usize>,
    by_key: HashMap<[Option<String>; 5], usize>,
    last_seqs: HashMap<(String, String), i64>,
}

impl Memory {
    pub(super) fn new(config: Config) -> Result<Self, ConfigError> {
        let router = Router::new(config.subscriptions, config.max_fanout)?;
        Ok(Self {
            admission: Admission::new(config.event_types, config.ledger)?,
            router,
            ledger: Mutex::default(),
        })
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn publish(&self, arguments: Arguments) -> sqlx::Result<i64> {
        let (mut event, payload) = self.admission.admit(&arguments)?;
        let key = event.idempotency_key.clone().map(|key| {
            let [actor_type, actor_id, event_type] =
                [&event.actor_type, &event.actor_id, &event.event_type]
                    .map(|text| Some(text.clone()));
            [
                event.tenant_id.clone(),
                actor_type,
                actor_id,
                event_type,
                Some(key),
            ]
        });
        let mut ledger = self.ledger();
        let by_key = key.as_ref().and_then(|key| ledger.by_key.get(key));
        if let Some((first, _)) = by_key
            .or(ledger.by_uid.get(&event.uid))
            .map(|place| &ledger.events[*place])
        {
            return match (
                difference(first, &event, self.admission.is_declared(&event.event_type)),
                by_key,
            ) {
                (None, _) => Ok(first.event_id),
                (Some(field), Some(_)) => Err(Refusal::IdempotencyKeyReuse.because(format!(
                    "this idempotency_key was used for event {}, with another {field}",
                    first.event_id
                ))),
                (Some(field), None) => Err(Refusal::UidReuse.because(format!(
                    "uid {} was published with another {field}",
                    event.uid
                ))),
            };
        }
        let aggregate = (event.aggregate_type.clone(), event.aggregate_id.clone());
        let last = ledger.last_seqs.get(&aggregate).copied().unwrap_or(0);
        if let Some(expected) = arguments.expected_seq.filter(|expected| *expected != last) {
            let cause = format!(
                "expected_seq is {expected}, but the last aggregate_seq of this aggregate is {last}"
            );
            return Err(Refusal::WrongExpectedSeq.because(cause));
        }
        let place = ledger.events.len();
        (event.event_id, event.aggregate_seq) = (place as i64 + 1, last + 1);
        let dispatches = self.router.route(&event, &payload, &arguments)?;
        ledger.last_seqs.insert(aggregate, last + 1);
        ledger.by_uid.insert(event.uid, place);
        ledger.by_key.extend(key.map(|key| (key, place)));
        ledger.events.push((event, dispatches));
        Ok(place as i64 + 1)
    }

    pub(super) fn last_event_id(&self) -> i64 {
        self.ledger().events.len() as i64
    }

    pub(super) fn read(
        &self,
        after: i64,
        limit: usize,
        selection: &Selection,
    ) -> (Vec<Event>, i64) {
        let ledger = self.ledger();
        let page = ledger
            .events
            .iter()
            .skip(after.try_into().unwrap_or(0))
            .take(limit)
            .map(|(event, _)| event);
        let through = page
            .clone()
            .next_back()
            .map_or(after, |event| event.event_id);
        let is_selected = |event: &&Event| {
            selection.globs.as_ref().is_none_or(|globs| {
                globs
                    .iter()
                    .any(|glob| matches_glob(glob, &event.event_type))
            })
        };
        (page.filter(is_selected).cloned().collect(), through)
    }

    pub(super) fn dispatches(&self, event_id: i64) -> Vec<Routed> {
        let place = usize::try_from(event_id)
            .ok()
            .and_then(|id| id.checked_sub(1));
        place
            .and_then(|place| Some(self.ledger().events.get(place)?.1.clone()))
            .unwrap_or_default()
    }
}

fn difference(first: &Event, again: &Event, is_declared: bool) -> Option<&'static str> {
    let differ = |one: &str, other: &str| {
        serde_json::from_str::<Value>(one).ok() != serde_json::from_str(other).ok()
    };
    let fields = [
        ("event_type", first.event_type != again.event_type),
        (
            "event_version",
            !is_declared && first.event_version != again.event_version,
        ),
        (
            "aggregate_type",
            first.aggregate_type != again.aggregate_type,
        ),
        ("aggregate_id", first.aggregate_id != again.aggregate_id),
        ("tenant_id", first.tenant_id != again.tenant_id),
        (
            "tier or direction",
            !is_declared && first.direction != again.direction,
        ),
        ("payload", differ(&first.payload, &again.payload)),
        ("metadata", differ(&first.metadata, &again.metadata)),
    ];
    fields
        .into_iter()
        .find_map(|(field, differs)| differs.then_some(field))
}
