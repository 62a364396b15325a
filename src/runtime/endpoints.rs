//! The handlers of endpoints that are made at run time.
//!
//! An endpoint keeps its route and its handler for as long as the worker runs. What the handler
//! sends to changes with the database.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use std::time::Instant;

use outboxd_contract::{Attempt, Dispatch, Handler, Verdict};
use outboxd_http::{Client, KeepAlive, Reach};
use outboxd_webhook::Webhook;

use crate::policy::limits::Limits;
use crate::policy::sealing::Keys;
use crate::store::endpoints::Row;

pub(super) struct Endpoints {
    keys: Keys,
    reach: Reach,
    keep_alive: KeepAlive,
    /// It is made only for the first endpoint, because it loads the system's certificates.
    client: OnceLock<Result<Client, String>>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    by_name: HashMap<String, Arc<EndpointHandler>>,
    /// The latest revision among them.
    revision: i64,
}

/// Sends by the latest version of an endpoint. An attempt keeps the version that it began with.
#[derive(Default)]
struct EndpointHandler(RwLock<Arc<Version>>);

/// An endpoint as it was at one revision.
#[derive(Default)]
struct Version {
    revision: i64,
    tenant: Option<String>,
    target: Target,
}

#[derive(Default)]
enum Target {
    #[default]
    Removed,
    /// This worker cannot use the endpoint, for this reason.
    Unusable(String),
    /// After a secret is rotated, the old secrets sign too until their time is up. So each stage
    /// signs with one secret fewer than the stage before it.
    Usable { stages: Vec<Stage>, limits: Limits },
}

struct Stage {
    webhook: Webhook,
    /// The last stage has no end.
    until: Option<Instant>,
}

impl Endpoints {
    pub(super) fn new(keys: Keys, reach: Reach, keep_alive: KeepAlive) -> Self {
        Self {
            keys,
            reach,
            keep_alive,
            client: OnceLock::new(),
            known: Mutex::default(),
        }
    }

    /// The latest revision that [`Self::update`] has seen.
    pub(super) fn revision(&self) -> i64 {
        self.known().revision
    }

    /// Takes in `rows`, which must be all the endpoints that have changed since some revision.
    /// `add_route` is called with the name, the handler and the limits of each.
    pub(super) fn update(&self, rows: &[Row], add_route: impl Fn(&str, Arc<dyn Handler>, Limits)) {
        let known = &mut *self.known();
        for row in rows {
            let handler = known.by_name.entry(row.name.clone()).or_default();
            let mut current = handler.0.write().unwrap_or_else(PoisonError::into_inner);
            // The claimer of each pool calls this. Between this caller's query and now, another may
            // have read and stored a later version, which the older row must not replace.
            if row.revision > current.revision {
                *current = Arc::new(Version {
                    revision: row.revision,
                    tenant: row.tenant_id.clone(),
                    target: self.target(row).unwrap_or_else(Target::Unusable),
                });
            }
            known.revision = known.revision.max(row.revision);
            let limits = match &current.target {
                Target::Usable { limits, .. } => *limits,
                Target::Removed | Target::Unusable(_) => Limits::default(),
            };
            add_route(&row.name, Arc::clone(handler) as Arc<dyn Handler>, limits);
        }
    }

    fn target(&self, row: &Row) -> Result<Target, String> {
        if row.sealed.is_none() {
            return Ok(Target::Removed);
        }
        let Some(definition) = row.open(&self.keys) else {
            return Err(format!("this worker's {} does not open it", Keys::VARIABLE));
        };
        let signing_stages = definition.stages(row.now)?;
        let client = self.client()?;
        let now = Instant::now();
        let mut stages = Vec::new();
        let mut limits = Limits::default();
        for stage in signing_stages {
            // Stages differ only in their secrets.
            limits = stage.settings.limits;
            stages.push(Stage {
                webhook: Webhook::new(stage.settings.endpoint, client),
                until: stage.lasts.map(|lasts| now + lasts),
            });
        }
        Ok(Target::Usable { stages, limits })
    }

    fn client(&self) -> Result<&Client, String> {
        let client = self.client.get_or_init(|| {
            Client::within(&self.reach, &self.keep_alive).map_err(|error| error.to_string())
        });
        client.as_ref().map_err(String::clone)
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Handler for EndpointHandler {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        let version = Arc::clone(&self.0.read().unwrap_or_else(PoisonError::into_inner));
        Box::pin(async move { version.attempt(dispatch).await })
    }
}

impl Version {
    async fn attempt(&self, dispatch: &Dispatch) -> Verdict {
        let stage = match &self.target {
            Target::Unusable(cause) => return Verdict::unavailable(cause),
            Target::Removed => None,
            Target::Usable { stages, .. } => stages.iter().find(|stage| !stage.has_ended()),
        };
        let Some(stage) = stage else {
            return Verdict::rejected("the endpoint was removed");
        };
        // The dispatch may be left over from an earlier endpoint of this name, which belonged to
        // another tenant.
        if self.tenant.is_some() && self.tenant != dispatch.event.tenant_id {
            return Verdict::rejected("the endpoint is of another tenant than the event");
        }
        stage.webhook.attempt(dispatch).await
    }
}

impl Stage {
    fn has_ended(&self) -> bool {
        self.until.is_some_and(|until| Instant::now() >= until)
    }
}
