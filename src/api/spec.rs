//! What all routes have in common in the OpenAPI document. The rest comes from each route's code.

use serde_json::{Value, json};
use utoipa::PartialSchema;
use utoipa::openapi::OpenApi;

use super::Problem;

/// Completes the document that the routes generated, and gives it as JSON.
pub(super) fn finish(spec: OpenApi) -> axum::body::Bytes {
    let mut spec = json!(spec);
    spec["info"] = json!({
        "title": "outboxd",
        "version": env!("CARGO_PKG_VERSION"),
        "description": "64-bit ids are strings.",
    });
    spec["components"]["schemas"]["Problem"] = json!(Problem::schema());
    spec["components"]["securitySchemes"] = json!({"token": {"type": "http", "scheme": "bearer"}});

    for (path, operations) in entries(&mut spec["paths"]) {
        for (method, operation) in entries(operations) {
            complete_responses(&mut operation["responses"]);
            operation["tags"] = json!([tag(path)]);
            if path.starts_with("/v1") {
                operation["security"] = json!([{"token": []}]);
                operation["parameters"] = parameters(method, operation);
            }
        }
    }

    // An optional field that may hold any JSON is generated as "one of null and anything". Null
    // matches both, which `oneOf` forbids and `anyOf` allows.
    let text = spec.to_string();
    text.replace(r#""oneOf":"#, r#""anyOf":"#).into()
}

fn entries(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

fn complete_responses(responses: &mut Value) {
    for (_status, response) in entries(responses) {
        response["description"] = json!("Done");
    }
    responses["default"] = json!({
        "description": "A problem",
        "content": {
            "application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}},
        },
    });
}

/// The group of a route: the word after `/v1/`. Inbound webhooks have a variable in that place.
fn tag(path: &str) -> &str {
    match path.split(['/', '{']).nth(2) {
        None | Some("") => "inbound",
        Some(word) => word,
    }
}

/// A route's own parameters, followed by the headers that every write takes.
fn parameters(method: &str, operation: &Value) -> Value {
    let own = operation["parameters"].as_array();
    let mut parameters = own.cloned().unwrap_or_default();
    if method != "get" {
        parameters.push(header("Idempotency-Key", 255));
        parameters.push(header("X-Request-Id", 1024));
        parameters.push(header("traceparent", 55));
    }
    Value::Array(parameters)
}

fn header(name: &str, max_length: u32) -> Value {
    json!({
        "name": name,
        "in": "header",
        "schema": {"type": "string", "minLength": 1, "maxLength": max_length},
    })
}
