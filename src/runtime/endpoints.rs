//! The handlers of endpoints that are made at run time. A route stays; what it sends to changes with the database.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};
use std::time::Instant;

use outboxd_contract::{Attempt, Dispatch, Handler, Verdict};
use outboxd_http::{Client, KeepAlive, Reach};
use outboxd_webhook::{Endpoint, Format, Webhook};

use crate::config::DEFAULT_TIMEOUT;
use crate::policy::sealing::Keys;
use crate::store::endpoints::Row;

pub(super) struct Endpoints {
    keys: Keys,
    reach: Reach,
    keep_alive: KeepAlive,
    /// Made for the first endpoint, as it loads the system's authorities.
    client: OnceLock<Result<Client, String>>,
    /// With the latest revision among them.
    handlers: Mutex<(HashMap<String, Arc<Changing>>, i64)>,
}

#[derive(Default)]
struct Changing(RwLock<Arc<Current>>);

#[derive(Default)]
struct Current {
    revision: i64,
    tenant: Option<String>,
    /// Each signs with fewer secrets than the one before, and serves until its time. None is left of a removed endpoint.
    stages: Vec<(Webhook, Option<Instant>)>,
    trouble: Option<String>,
}

impl Endpoints {
    pub(super) fn new(keys: Keys, reach: Reach, keep_alive: KeepAlive) -> Self {
        Self {
            keys,
            reach,
            keep_alive,
            client: OnceLock::new(),
            handlers: Mutex::default(),
        }
    }

    pub(super) fn revision(&self) -> i64 {
        self.handlers
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .1
    }

    /// `rows` are all that have changed since some revision. `add` is given each one's name and handler.
    pub(super) fn update(&self, rows: &[Row], add: impl Fn(&str, Arc<dyn Handler>)) {
        let (handlers, revision) =
            &mut *self.handlers.lock().unwrap_or_else(PoisonError::into_inner);
        for row in rows {
            let handler = handlers.entry(row.name.clone()).or_default();
            let mut current = handler.0.write().unwrap_or_else(PoisonError::into_inner);
            // Another pool may have read a later state meanwhile.
            if row.revision > current.revision {
                let (stages, trouble) = self
                    .stages(row)
                    .map_or_else(|cause| (Vec::new(), Some(cause)), |stages| (stages, None));
                *current = Arc::new(Current {
                    revision: row.revision,
                    tenant: row.tenant_id.clone(),
                    stages,
                    trouble,
                });
            }
            *revision = row.revision.max(*revision);
            add(&row.name, Arc::clone(handler) as Arc<dyn Handler>);
        }
    }

    fn stages(&self, row: &Row) -> Result<Vec<(Webhook, Option<Instant>)>, String> {
        if row.sealed.is_none() {
            return Ok(Vec::new());
        }
        let mut hidden = row
            .open(&self.keys)
            .ok_or(format!("this worker's {} does not open it", Keys::VARIABLE))?;
        let client = self.client.get_or_init(|| {
            Client::within(&self.reach, &self.keep_alive).map_err(|error| error.to_string())
        });
        hidden.retiring.retain(|(_, until)| *until > row.now);
        hidden.retiring.sort_by_key(|(_, until)| *until);
        let stage = |ended: usize| {
            let retiring = &hidden.retiring[ended..];
            let secrets = [&hidden.secret]
                .into_iter()
                .chain(retiring.iter().map(|(secret, _)| secret))
                .flat_map(|secret| secret.parse());
            let endpoint = Endpoint::new(
                &hidden.url,
                secrets.collect(),
                Format::Standard,
                DEFAULT_TIMEOUT,
            )
            .map_err(|error| error.to_string())?;
            let until = retiring
                .first()
                .map(|(_, until)| Instant::now() + (*until - row.now).to_std().unwrap_or_default());
            Ok((Webhook::new(endpoint, client.as_ref()?), until))
        };
        (0..=hidden.retiring.len()).map(stage).collect()
    }
}

impl Handler for Changing {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        let current = Arc::clone(&self.0.read().unwrap_or_else(PoisonError::into_inner));
        Box::pin(async move {
            let stage = current
                .stages
                .iter()
                .find(|(_, until)| until.is_none_or(|until| Instant::now() < until));
            match (stage, &current.trouble) {
                (_, Some(cause)) => Verdict::unavailable(cause),
                (None, _) => Verdict::rejected("the endpoint was removed"),
                // Such as what was left for an earlier endpoint of this name.
                _ if current.tenant.is_some() && current.tenant != dispatch.event.tenant_id => {
                    Verdict::rejected("the endpoint is of another tenant than the event")
                }
                (Some((webhook, _)), _) => webhook.attempt(dispatch).await,
            }
        })
    }
}
