//! Who is calling, and what they may do.
//!
//! `guard` looks the token up for every request. Each route under `/v1` then takes one of the
//! extractors here as its first argument, which says what kind of token the route needs.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::{Api, Problem, Shared};
use crate::config::{Role, Token};
use crate::operations::Scope;

/// Refuses every request under `/v1` that has no valid token, whether or not its route exists.
/// Also adds the headers that all responses have.
pub(super) async fn guard(api: Shared, mut request: Request, next: Next) -> Response {
    let request_id = request.headers().get("x-request-id").cloned();
    let mut response = match find_token(&api, request.headers()) {
        Some(token) => {
            request.extensions_mut().insert(token);
            next.run(request).await
        }
        None if request.uri().path().starts_with("/v1") => unauthorized(&api).into_response(),
        None => next.run(request).await,
    };

    let headers = response.headers_mut();
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some(request_id) = request_id {
        headers.insert("x-request-id", request_id);
    }
    response
}

fn find_token(api: &Api, headers: &HeaderMap) -> Option<Arc<Token>> {
    let authorization = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, secret) = authorization.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("bearer") {
        return None;
    }
    api.tokens.get(&Token::digest(secret.trim())).cloned()
}

fn unauthorized(api: &Api) -> Problem {
    let detail = if api.tokens.is_empty() {
        "no token is configured, in http.tokens"
    } else {
        "send Authorization: Bearer, with a valid token"
    };
    Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
}

/// Whether a route is open to tokens that are confined to a tenant.
#[derive(PartialEq)]
enum Tenants {
    /// The route must then keep to the token's scope.
    Allowed,
    Refused,
}

fn authorize(parts: &Parts, roles: &[Role], tenants: Tenants) -> Result<Arc<Token>, Problem> {
    let token = parts.extensions.get::<Arc<Token>>();
    let Some(token) = token.filter(|token| roles.contains(&token.role)) else {
        return Err(Problem::forbidden(
            "this token's role cannot use this route",
        ));
    };
    if token.tenant.is_some() && tenants == Tenants::Refused {
        return Err(Problem::forbidden("a tenant's token cannot use this route"));
    }
    Ok(Arc::clone(token))
}

/// Declares an extractor that gives the caller's token, if `authorize` accepts it.
macro_rules! extractor {
    ($name:ident, $roles:expr, $tenants:expr) => {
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
                authorize(parts, &$roles, $tenants).map(Self)
            }
        }
    };
}

extractor!(
    Anyone,
    [Role::Admin, Role::Publish, Role::Read],
    Tenants::Allowed
);
extractor!(Reader, [Role::Admin, Role::Read], Tenants::Allowed);
extractor!(Admin, [Role::Admin], Tenants::Allowed);
extractor!(FleetReader, [Role::Admin, Role::Read], Tenants::Refused);
extractor!(FleetAdmin, [Role::Admin], Tenants::Refused);
extractor!(Publisher, [Role::Admin, Role::Publish], Tenants::Refused);

impl Token {
    pub(super) fn scope(&self) -> Scope<'_> {
        match &self.tenant {
            Some(tenant) => Scope::Tenant(tenant),
            None => Scope::Fleet,
        }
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
    let trace_url = match token.scope() {
        Scope::Fleet => api.trace_url.clone(),
        Scope::Tenant(_) => None,
    };
    Json(Caller {
        name: token.name.clone(),
        role: token.role,
        tenant_id: token.tenant.clone(),
        trace_url,
    })
}
