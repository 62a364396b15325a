//! The ledger in memory. It takes the steps of the SQL function `publish` in the same order, and
//! tests/client/bus.rs gives the same events to both.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use outboxd_client::internal::{Arguments, Refusal};
use outboxd_contract::Event;
use uuid::Uuid;

use super::admission::Admission;
use super::draft::Draft;
use super::jsonb::Jsonb;
use super::routing::Router;
use super::{Page, Routed};
use crate::config::{Config, ConfigError};
use crate::policy::names::matches_glob;
use crate::store::events::Selection;

/// A page ends with the event that brings its JSON to this size, as it does in `plan_batch`.
const PAGE_BYTES: usize = 8 << 20;

pub(super) struct Memory {
    admission: Admission,
    router: Router,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    /// An event's id is its position here, counting from 1.
    entries: Vec<Entry>,
    ids_by_uid: HashMap<Uuid, i64>,
    /// The uid that each idempotency key was first published with.
    uids_by_key: HashMap<IdempotencyKey, Uuid>,
    /// The last `aggregate_seq` of each aggregate, by its type and its id.
    last_seqs: HashMap<(String, String), i64>,
}

struct Entry {
    event: Event,
    /// The payload and the metadata are kept parsed, to compare a repeat with.
    payload: Jsonb,
    metadata: Jsonb,
    /// How many causes are behind the event.
    causation_depth: i32,
    dispatches: Vec<Routed>,
}

/// A key counts within its tenant, actor and event type.
#[derive(PartialEq, Eq, Hash)]
struct IdempotencyKey {
    tenant_id: Option<String>,
    actor_type: String,
    actor_id: String,
    event_type: String,
    key: String,
}

impl Memory {
    pub(super) fn new(mut config: Config) -> Result<Self, ConfigError> {
        let router = Router::new(&mut config)?;
        let admission = Admission::new(config.event_types, config.ledger)?;
        Ok(Self {
            admission,
            router,
            ledger: Mutex::default(),
        })
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn publish(&self, arguments: &Arguments) -> sqlx::Result<i64> {
        let mut draft = self.admission.admit(arguments)?;
        let mut ledger = self.ledger();

        // From here on, an event whose idempotency key is known is a repeat by its uid.
        let key = IdempotencyKey::of(&draft.event);
        if let Some(key) = &key
            && let Some(first_uid) = ledger.uids_by_key.get(key)
        {
            draft.event.uid = *first_uid;
        }
        let uid = draft.event.uid;

        let event_id = match ledger.find_by_uid(uid) {
            Some(first) => self.check_repeat(first, &draft)?,
            None => self.append(&mut ledger, draft, arguments)?,
        };
        if let Some(key) = key {
            ledger.uids_by_key.insert(key, uid);
        }
        Ok(event_id)
    }

    /// Adds a new event. A refusal leaves the ledger as it was.
    fn append(
        &self,
        ledger: &mut Ledger,
        mut draft: Draft,
        arguments: &Arguments,
    ) -> sqlx::Result<i64> {
        let aggregate = (
            draft.event.aggregate_type.clone(),
            draft.event.aggregate_id.clone(),
        );
        let last_seq = ledger.last_seqs.get(&aggregate).copied().unwrap_or(0);
        if let Some(expected) = arguments.expected_seq
            && expected != last_seq
        {
            return Err(Refusal::WrongExpectedSeq.because(format!(
                "expected_seq is {expected}, \
                 but the last aggregate_seq of this aggregate is {last_seq}"
            )));
        }
        let event_id = ledger.last_event_id() + 1;
        draft.event.event_id = event_id;
        draft.event.aggregate_seq = last_seq + 1;
        let causation_depth = ledger.causation_depth(&draft.event);
        let dispatches = self.router.route(&draft, causation_depth, arguments)?;

        ledger.last_seqs.insert(aggregate, last_seq + 1);
        ledger.ids_by_uid.insert(draft.event.uid, event_id);
        ledger.entries.push(Entry {
            event: draft.event,
            payload: draft.payload,
            metadata: draft.metadata,
            causation_depth,
            dispatches,
        });
        Ok(event_id)
    }

    /// The id of the first event with this uid, unless the repeat has other content.
    fn check_repeat(&self, first: &Entry, repeat: &Draft) -> sqlx::Result<i64> {
        let event_id = first.event.event_id;
        let Some(field) = self.difference(first, repeat) else {
            return Ok(event_id);
        };
        let key = IdempotencyKey::of(&repeat.event);
        if key.is_some() && key == IdempotencyKey::of(&first.event) {
            return Err(Refusal::IdempotencyKeyReuse.because(format!(
                "this idempotency_key was used for event {event_id}, with another {field}"
            )));
        }
        let uid = repeat.event.uid;
        Err(Refusal::UidReuse.because(format!("uid {uid} was published with another {field}")))
    }

    /// The first field in which a repeat differs from the first event.
    fn difference(&self, first: &Entry, repeat: &Draft) -> Option<&'static str> {
        let old = &first.event;
        let new = &repeat.event;
        // The version and the direction of a declared type come from its declaration, and so are
        // not compared.
        let is_declared = self.admission.is_declared(&new.event_type);
        if old.event_type != new.event_type {
            Some("event_type")
        } else if old.event_version != new.event_version && !is_declared {
            Some("event_version")
        } else if old.aggregate_type != new.aggregate_type {
            Some("aggregate_type")
        } else if old.aggregate_id != new.aggregate_id {
            Some("aggregate_id")
        } else if old.tenant_id != new.tenant_id {
            Some("tenant_id")
        } else if old.direction != new.direction && !is_declared {
            Some("tier or direction")
        } else if first.payload != repeat.payload {
            Some("payload")
        } else if first.metadata != repeat.metadata {
            Some("metadata")
        } else {
            None
        }
    }

    pub(super) fn last_event_id(&self) -> i64 {
        self.ledger().last_event_id()
    }

    /// Up to `limit` of the selected events that follow the event `after`.
    pub(super) fn read(&self, after: i64, limit: usize, selection: &Selection) -> Page {
        let ledger = self.ledger();
        let mut page = Page {
            events: Vec::new(),
            through: after,
        };
        let mut bytes = 0;
        let skipped = usize::try_from(after).unwrap_or(0);
        for Entry { event, .. } in ledger.entries.iter().skip(skipped) {
            if page.events.len() >= limit || bytes >= PAGE_BYTES {
                break;
            }
            page.through = event.event_id;
            if is_selected(event, selection) {
                bytes += event.payload.len() + event.metadata.len() + event.actor_metadata.len();
                page.events.push(event.clone());
            }
        }
        page
    }

    pub(super) fn dispatches(&self, event_id: i64) -> Vec<Routed> {
        match self.ledger().find(event_id) {
            Some(entry) => entry.dispatches.clone(),
            None => Vec::new(),
        }
    }
}

impl Ledger {
    fn last_event_id(&self) -> i64 {
        self.entries.len() as i64
    }

    fn find(&self, event_id: i64) -> Option<&Entry> {
        let position = usize::try_from(event_id).ok()?;
        self.entries.get(position.checked_sub(1)?)
    }

    fn find_by_uid(&self, uid: Uuid) -> Option<&Entry> {
        self.find(*self.ids_by_uid.get(&uid)?)
    }

    /// A cause that is not in the ledger counts as one with no cause of its own.
    fn causation_depth(&self, event: &Event) -> i32 {
        let Some(cause_id) = event.causation_id else {
            return 0;
        };
        1 + self.find(cause_id).map_or(0, |cause| cause.causation_depth)
    }
}

impl IdempotencyKey {
    fn of(event: &Event) -> Option<Self> {
        let key = event.idempotency_key.clone()?;
        Some(Self {
            tenant_id: event.tenant_id.clone(),
            actor_type: event.actor_type.clone(),
            actor_id: event.actor_id.clone(),
            event_type: event.event_type.clone(),
            key,
        })
    }
}

fn is_selected(event: &Event, selection: &Selection) -> bool {
    let Some(globs) = &selection.globs else {
        return true;
    };
    globs
        .iter()
        .any(|glob| matches_glob(glob, &event.event_type))
}
