//! Who is calling, and what they may do. A route under `/v1` takes one of the extractors here as its first argument.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::{Problem, Shared};
use crate::config::{Role, Token};

/// Refuses all under `/v1` that has no valid token, whether or not there is such a route.
pub(super) async fn guard(api: Shared, mut request: Request, next: Next) -> Response {
    let request_id = request.headers().get("x-request-id").cloned();
    let bearer = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    let token = bearer
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| Token::digest(token.trim()));
    let mut response = match token.and_then(|digest| api.tokens.get(&digest)) {
        None if request.uri().path().starts_with("/v1") => {
            let detail = if api.tokens.is_empty() {
                "no token is configured, in http.tokens"
            } else {
                "send Authorization: Bearer, with a valid token"
            };
            Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail).into_response()
        }
        token => {
            token.map(|token| request.extensions_mut().insert(Arc::clone(token)));
            next.run(request).await
        }
    };
    let headers = response.headers_mut();
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    request_id.map(|id| headers.insert("x-request-id", id));
    response
}

macro_rules! permits {
    ($($(#[$doc:meta])* $name:ident: $roles:pat, $is_for_tenants:literal;)*) => {$(
        $(#[$doc])*
        pub(super) struct $name(Arc<Token>);

        impl std::ops::Deref for $name {
            type Target = Token;

            fn deref(&self) -> &Token {
                &self.0
            }
        }

        impl<S: Sync> FromRequestParts<S> for $name {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
                match parts.extensions.get::<Arc<Token>>().filter(|token| matches!(token.role, $roles)) {
                    Some(token) if $is_for_tenants || token.tenant.is_none() => Ok(Self(Arc::clone(token))),
                    Some(_) => Err(Problem::forbidden("a tenant's token cannot use this route")),
                    None => Err(Problem::forbidden("this token's role cannot use this route")),
                }
            }
        }
    )*};
}

permits! {
    Anyone: Role::Admin | Role::Publish | Role::Read, true;
    /// The route must keep to the token's tenant, if it has one.
    Reader: Role::Admin | Role::Read, true;
    /// Likewise.
    Admin: Role::Admin, true;
    FleetReader: Role::Admin | Role::Read, false;
    FleetAdmin: Role::Admin, false;
    Publisher: Role::Admin | Role::Publish, false;
}

impl Token {
    /// The tenant to keep to: its own, or else the one that was asked for.
    pub(super) fn tenant_for(&self, asked: Option<String>) -> Result<Option<String>, Problem> {
        match (&self.tenant, asked) {
            (Some(own), Some(asked)) if *own != asked => {
                Err(Problem::forbidden("this token is of another tenant"))
            }
            (own, asked) => Ok(own.clone().or(asked)),
        }
    }

    pub(super) fn sees(&self, tenant: Option<&str>) -> bool {
        self.tenant.is_none() || self.tenant.as_deref() == tenant
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Caller {
    name: String,
    role: Role,
    tenant_id: Option<String>,
    /// `http.trace_url`
    trace_url: Option<String>,
}

/// Describe the caller's token
#[utoipa::path(get, path = "/v1/whoami", responses((status = 200, body = Caller)))]
pub(super) async fn whoami(token: Anyone, api: Shared) -> Json<Caller> {
    let trace_url = api.trace_url.clone().filter(|_| token.tenant.is_none());
    Json(Caller {
        name: token.name.clone(),
        role: token.role,
        tenant_id: token.tenant.clone(),
        trace_url,
    })
}
