//! The handlers of endpoints that are made at run time.
//!
//! A worker reads such an endpoint when it has work, and opens it when it first sends to it. So one
//! that only waits in line costs little more memory than its row.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use outboxd_contract::{Attempt, Dispatch, Handler, Verdict};
use outboxd_http::{Client, KeepAlive, Reach};
use outboxd_webhook::Webhook;

use crate::policy::sealing::Keys;
use crate::store::endpoints::Row;

/// What it takes to open an endpoint, and to send to it.
pub(super) struct Endpoints {
    keys: Keys,
    /// The error says why there is none, which matters only once an endpoint has work.
    client: Result<Client, String>,
}

/// An endpoint as it was at one time. A job keeps the version that was current at its claim.
pub(super) struct Version {
    endpoints: Arc<Endpoints>,
    row: Row,
    read_at: Instant,
    /// After a secret is rotated, the old secrets sign too until their time is up. So each stage
    /// signs with one secret fewer than the stage before it. A removed endpoint has no stages. The
    /// error says why this worker cannot use the endpoint.
    stages: OnceLock<Result<Vec<Stage>, String>>,
}

struct Stage {
    webhook: Webhook,
    /// The last stage has no end.
    until: Option<Instant>,
}

impl Endpoints {
    /// It loads the system's certificates, which is too slow to leave for the first delivery.
    pub(super) fn new(keys: Keys, reach: &Reach, keep_alive: &KeepAlive) -> Arc<Self> {
        let client = Client::within(reach, keep_alive).map_err(|error| error.to_string());
        Arc::new(Self { keys, client })
    }

    /// `row` must have just been read.
    pub(super) fn version(self: &Arc<Self>, row: Row) -> Arc<Version> {
        Arc::new(Version {
            endpoints: Arc::clone(self),
            row,
            read_at: Instant::now(),
            stages: OnceLock::new(),
        })
    }
}

impl Version {
    /// The sealed definition, which is different after every change. It is empty for an endpoint
    /// that was removed.
    pub(super) fn seal(&self) -> &[u8] {
        self.row.sealed.as_deref().unwrap_or_default()
    }

    fn open(&self) -> Result<Vec<Stage>, String> {
        if self.row.sealed.is_none() {
            return Ok(Vec::new());
        }
        let Some(definition) = self.row.open(&self.endpoints.keys) else {
            return Err(format!("this worker's {} does not open it", Keys::VARIABLE));
        };
        let signing_stages = definition.stages(self.row.now)?;
        let client = self.endpoints.client.as_ref()?;
        let mut stages = Vec::with_capacity(signing_stages.len());
        for stage in signing_stages {
            stages.push(Stage {
                webhook: Webhook::new(stage.settings.endpoint, client),
                until: stage.lasts.map(|lasts| self.read_at + lasts),
            });
        }
        Ok(stages)
    }

    async fn send(&self, dispatch: &Dispatch) -> Verdict {
        let stages = match self.stages.get_or_init(|| self.open()) {
            Ok(stages) => stages,
            Err(cause) => return Verdict::unavailable(cause),
        };
        let Some(stage) = stages.iter().find(|stage| !stage.has_ended()) else {
            return Verdict::rejected("the endpoint was removed");
        };
        // The dispatch may be left over from an earlier endpoint of this name, which belonged to
        // another tenant.
        let tenant = &self.row.tenant_id;
        if tenant.is_some() && *tenant != dispatch.event.tenant_id {
            return Verdict::rejected("the endpoint is of another tenant than the event");
        }
        stage.webhook.attempt(dispatch).await
    }
}

impl Handler for Version {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.send(dispatch))
    }
}

impl Stage {
    fn has_ended(&self) -> bool {
        self.until.is_some_and(|until| Instant::now() >= until)
    }
}
