//! What every write has in common. Its change, its audit event and its stored response commit
//! together, or not at all.

mod reply;

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, StatusCode};
use outboxd_cpu::{Owner, PARSE_BYTE};
use reply::Audit;
pub(super) use reply::{Changed, Reply};
use serde::de::DeserializeOwned;
use serde_json::json;
use sha2::{Digest, Sha256};
use sqlx::Connection as _;

use super::input::{self, Bytes};
use super::{Api, Problem};
use crate::config::Token;
use crate::operations::endpoints::key_missing;
use crate::policy::sealing::Keys;
use crate::store::responses::{self, Stored};
use crate::store::{self, Connection, Pool, publish};

/// The last argument of a route that writes: its body, and the rest of its request.
pub(super) struct Write<T>(pub(super) T, pub(super) Call);

/// A write that has been read and not yet made. `commit` or `append` makes it.
pub(super) struct Call {
    api: Arc<Api>,
    token: Arc<Token>,
    /// It counts against the memory for all bodies until the write is made.
    _body: Bytes,
    idempotency: Option<Idempotency>,
    /// Two requests share an idempotency key only if they also agree in all of these: the token's
    /// tenant and name, the method and path, and whatever `narrow_scope` adds.
    key_scope: Vec<Option<String>>,
    pub(super) request_id: Option<String>,
    pub(super) traceparent: Option<String>,
}

/// What tells a repeated request from a new one.
struct Idempotency {
    key: Vec<u8>,
    body_digest: Vec<u8>,
}

impl<T: DeserializeOwned + Send + 'static> FromRequest<Arc<Api>> for Write<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        let Some(token) = parts.extensions.get::<Arc<Token>>().cloned() else {
            return Err(Problem::forbidden("there is no token"));
        };
        let memory = &api.allowance(&token).memory;
        let body = input::body(memory, &parts.headers, body).await?;
        let idempotency_key = idempotency_key(&parts.headers)?;
        if parts.uri.query().is_some_and(|query| !query.is_empty()) {
            return Err(Problem::invalid(
                "a write takes its arguments in the body, not in the query",
            ));
        }
        let owner = Owner::new("api", token.tenant.as_deref());
        let cost = body.bytes.len() * PARSE_BYTE;
        let read = move || {
            let idempotency = idempotency_key.map(|key| Idempotency {
                key,
                body_digest: Sha256::digest(&body.bytes).to_vec(),
            });
            (input::json::<T>(&body.bytes), idempotency, body)
        };
        let (value, idempotency, body) = outboxd_cpu::run_once(owner, cost, read).await;
        let value = value?;

        let key_scope = vec![
            token.tenant.clone(),
            Some(token.name.clone()),
            Some(format!("{} {}", parts.method, parts.uri.path())),
        ];
        let call = Call {
            api: Arc::clone(api),
            token,
            _body: body,
            idempotency,
            key_scope,
            request_id: input::text(&parts.headers, "x-request-id").map(str::to_owned),
            traceparent: input::text(&parts.headers, "traceparent").map(str::to_owned),
        };
        Ok(Self(value, call))
    }
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<Vec<u8>>, Problem> {
    let Some(key) = headers.get("idempotency-key") else {
        return Ok(None);
    };
    if !(1..=255).contains(&key.len()) {
        return Err(Problem::invalid("Idempotency-Key: expected 1 to 255 bytes"));
    }
    Ok(Some(key.as_bytes().to_vec()))
}

impl Call {
    /// Adds values that a later request must share for its idempotency key to count as the same.
    pub(super) fn narrow_scope(&mut self, by: impl IntoIterator<Item = Option<String>>) {
        self.key_scope.extend(by);
    }

    /// Publishes events. `work` is one statement and leaves no audit event, so it needs a
    /// transaction only if there is a response to store.
    pub(super) async fn append(
        self,
        work: impl AsyncFnOnce(&mut Connection) -> store::Result<Reply>,
    ) -> Result<Reply, Problem> {
        if self.idempotency.is_none() {
            return Ok(self.api.writers.run(work).await?);
        }
        self.commit_on(&self.api.writers, async |db| Ok(work(db).await?))
            .await
    }

    /// Makes an operator's change, in a transaction that is rolled back if `work` fails.
    pub(super) async fn commit(
        self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let _slot = self.api.allowance(&self.token).changes.acquire().await;
        self.commit_on(&self.api.operators, work).await
    }

    async fn commit_on(
        &self,
        pool: &Pool,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let in_transaction = async |connection: &mut Connection| {
            let mut db = connection.begin().await?;
            let outcome = self.run_once(&mut db, work).await;
            if outcome.is_ok() {
                db.commit().await?;
            } else {
                db.rollback().await?;
            }
            Ok(outcome)
        };
        pool.run(in_transaction).await?
    }

    /// Does the work and stores its reply. If an earlier request had the same idempotency key,
    /// gives the reply that was stored for that request instead.
    async fn run_once(
        &self,
        db: &mut Connection,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let Some(Idempotency { key, body_digest }) = &self.idempotency else {
            return self.run_audited(db, work).await;
        };
        let key_digest = Sha256::digest(json!([self.key_scope, key]).to_string());

        let stored = responses::lock(db, &key_digest, body_digest).await?;
        if stored.request != *body_digest {
            return Err(Problem::conflict(
                "idempotency_key_reuse",
                "this Idempotency-Key was used for another request",
            ));
        }
        if let Some(reply) = self.earlier_reply(&key_digest, stored)? {
            return Ok(reply);
        }

        let reply = self.run_audited(db, work).await?;
        let response = self.storable(&key_digest, &reply)?;
        responses::save(db, &key_digest, &response).await?;
        Ok(reply)
    }

    /// `None` if this request is the first with its key.
    fn earlier_reply(&self, key_digest: &[u8], stored: Stored) -> Result<Option<Reply>, Problem> {
        let (Some(status), Some(bytes)) = (stored.status, stored.body) else {
            return Ok(None);
        };
        let body = if stored.is_sealed {
            self.keys()?.open(key_digest, &bytes)
        } else {
            String::from_utf8(bytes).ok()
        };
        let body = body.ok_or_else(key_missing)?;
        let status = StatusCode::from_u16(status as u16).unwrap_or_default();
        Ok(Some(Reply::repeated(status, body)))
    }

    fn storable(&self, key_digest: &[u8], reply: &Reply) -> Result<responses::Response, Problem> {
        let body = if reply.has_secret {
            let sealed = self.keys()?.seal(key_digest, &reply.body);
            sealed.ok_or_else(key_missing)?
        } else {
            reply.body.clone().into_bytes()
        };
        Ok(responses::Response {
            status: reply.status.as_u16(),
            body,
            is_sealed: reply.has_secret,
        })
    }

    fn keys(&self) -> Result<&Keys, Problem> {
        Ok(self.api.keys.as_ref().ok_or_else(key_missing)?)
    }

    /// Does the work, and publishes the audit event that its reply asks for.
    async fn run_audited(
        &self,
        db: &mut Connection,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let reply = work(db).await?;
        if let Some(Audit { action, payload }) = &reply.audit {
            let events = json!([{
                "event_type": format!("operator.{action}"),
                "tier": "audit",
                "aggregate_type": "operator",
                "aggregate_id": self.token.name,
                "payload": payload,
                "tenant_id": self.token.tenant,
                "actor_type": "token",
                "actor_id": self.token.name,
                "source": "outboxd",
                "request_id": self.request_id,
                "traceparent": self.traceparent,
            }]);
            publish::publish_own(db, &events.to_string()).await?;
        }
        Ok(reply)
    }
}
