//! What every write has in common. Its change, its audit event and its stored response commit together, or not at all.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use sqlx::Connection as _;

use super::input::{self, Bytes};
use super::{Api, Problem};
use crate::config::Token;
use crate::policy::sealing::Keys;
use crate::store::Pool;
use crate::store::{Connection, publish, responses};

/// A write's body, and the rest of its request.
pub(super) struct Write<T>(pub(super) T, pub(super) Call);

pub(super) struct Call {
    api: Arc<Api>,
    token: Arc<Token>,
    body: Bytes,
    idempotency_key: Option<Vec<u8>>,
    /// What a key counts within.
    scope: Vec<Option<String>>,
    pub(super) request_id: Option<String>,
    pub(super) traceparent: Option<String>,
}

pub(super) struct Reply {
    status: StatusCode,
    body: String,
    has_secret: bool,
    is_repeat: bool,
    /// The audit event's type, after `operator.`, and its payload.
    audit: Option<(&'static str, Value)>,
}

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Write<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        let token: Arc<Token> = parts
            .extensions
            .get()
            .cloned()
            .ok_or_else(|| Problem::forbidden("there is no token"))?;
        let (header, body) = (
            |name| input::text(&parts.headers, name).map(str::to_owned),
            input::body(&api.allowances[&token.tenant].memory, &parts.headers, body).await?,
        );
        let idempotency_key = parts
            .headers
            .get("idempotency-key")
            .map(|key| key.as_bytes().to_vec());
        if idempotency_key
            .as_ref()
            .is_some_and(|key| !(1..=255).contains(&key.len()))
        {
            return Err(Problem::invalid("Idempotency-Key: expected 1 to 255 bytes"));
        } else if parts.uri.query().is_some_and(|query| !query.is_empty()) {
            return Err(Problem::invalid(
                "a write takes its arguments in the body, not in the query",
            ));
        }
        let scope = vec![
            token.tenant.clone(),
            Some(token.name.clone()),
            Some(format!("{} {}", parts.method, parts.uri.path())),
        ];
        let (value, request_id, traceparent) = (
            input::json(&body.bytes)?,
            header("x-request-id"),
            header("traceparent"),
        );
        Ok(Self(
            value,
            Call {
                api: Arc::clone(api),
                token,
                body,
                idempotency_key,
                scope,
                request_id,
                traceparent,
            },
        ))
    }
}

impl Call {
    pub(super) fn narrow_scope(&mut self, by: impl IntoIterator<Item = Option<String>>) {
        self.scope.extend(by);
    }

    /// As `commit`, for work that is one statement and leaves no audit event, and so may need no transaction.
    pub(super) async fn append(
        self,
        work: impl AsyncFnOnce(&mut Connection) -> crate::store::Result<Reply>,
    ) -> Result<Reply, Problem> {
        match self.idempotency_key {
            None => Ok(self.api.writers.run(work).await?),
            Some(_) => {
                self.commit_on(&self.api.writers, async |db| Ok(work(db).await?))
                    .await
            }
        }
    }

    pub(super) async fn commit(
        self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let _turn = self.api.allowances[&self.token.tenant]
            .changes
            .acquire()
            .await;
        self.commit_on(&self.api.operators, work).await
    }

    async fn commit_on(
        &self,
        pool: &Pool,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let in_transaction = async |connection: &mut Connection| {
            let mut db = connection.begin().await?;
            let outcome = self.once(&mut db, work).await;
            if outcome.is_ok() {
                db.commit().await?
            } else {
                db.rollback().await?
            }
            Ok(outcome)
        };
        pool.run(in_transaction).await?
    }

    async fn once(
        &self,
        db: &mut Connection,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let Some(key) = &self.idempotency_key else {
            return self.audited(db, work).await;
        };
        let (digest, request) = (
            Sha256::digest(json!([self.scope, key]).to_string()),
            Sha256::digest(&self.body.bytes),
        );
        let (stored, keys) = (
            responses::take(db, &digest, &request).await?,
            self.api.keys.as_ref(),
        );
        if stored.request != *request {
            return Err(Problem::conflict(
                "idempotency_key_reuse",
                "this Idempotency-Key was used for another request",
            ));
        } else if let (Some(status), Some(body)) = (stored.status, stored.body) {
            let body = if stored.is_sealed {
                keys.and_then(|keys| keys.open(&digest, &body))
            } else {
                String::from_utf8(body).ok()
            };
            let status = StatusCode::from_u16(status as u16).unwrap_or_default();
            return Ok(Reply {
                status,
                body: body.ok_or_else(no_key)?,
                has_secret: false,
                is_repeat: true,
                audit: None,
            });
        }
        let reply = self.audited(db, work).await?;
        let body = if reply.has_secret {
            keys.and_then(|keys| keys.seal(&digest, &reply.body))
        } else {
            Some(reply.body.clone().into())
        };
        responses::keep(
            db,
            &digest,
            reply.status.as_u16(),
            &body.ok_or_else(no_key)?,
            reply.has_secret,
        )
        .await?;
        Ok(reply)
    }

    async fn audited(
        &self,
        db: &mut Connection,
        work: impl AsyncFnOnce(&mut Connection) -> Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let (reply, Token { name, tenant, .. }) = (work(db).await?, &*self.token);
        if let Some((action, payload)) = &reply.audit {
            let event = json!([{
                "event_type": format!("operator.{action}"), "tier": "audit", "aggregate_type": "operator", "aggregate_id": name,
                "payload": payload, "tenant_id": tenant, "actor_type": "token", "actor_id": name, "source": "outboxd",
                "request_id": self.request_id, "traceparent": self.traceparent,
            }]);
            publish::publish_own(db, &event.to_string()).await?;
        }
        Ok(reply)
    }
}

pub(super) fn no_key() -> Problem {
    let detail = format!(
        "this needs {}, which the server lacks, or which is not the key that was used before",
        Keys::VARIABLE
    );
    Problem::conflict("secret_key_missing", detail)
}

impl Reply {
    pub(super) fn ok(body: impl Serialize) -> Self {
        let body = serde_json::to_string(&body).unwrap_or_default();
        Self {
            status: StatusCode::OK,
            body,
            has_secret: false,
            is_repeat: false,
            audit: None,
        }
    }

    pub(super) fn created(body: impl Serialize) -> Self {
        Self {
            status: StatusCode::CREATED,
            ..Self::ok(body)
        }
    }

    pub(super) fn audit(self, action: &'static str, payload: Value) -> Self {
        Self {
            audit: Some((action, payload)),
            ..self
        }
    }

    /// Then it is stored only sealed.
    pub(super) fn with_secret(self) -> Self {
        Self {
            has_secret: true,
            ..self
        }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let mut response = (
            self.status,
            [(header::CONTENT_TYPE, "application/json")],
            self.body,
        )
            .into_response();
        self.is_repeat.then(|| {
            response
                .headers_mut()
                .insert("idempotent-replayed", HeaderValue::from_static("true"))
        });
        response
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Changed {
    /// False if it already was so.
    pub(super) changed: bool,
}
