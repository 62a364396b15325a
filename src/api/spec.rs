//! What all routes have in common in the OpenAPI document. The rest comes from each route's own code.

use serde_json::{Value, json};
use utoipa::PartialSchema;
use utoipa::openapi::OpenApi;

use super::Problem;

pub(super) fn finish(spec: OpenApi) -> axum::body::Bytes {
    let mut spec = json!(spec);
    spec["info"] = json!({"title": "outboxd", "version": env!("CARGO_PKG_VERSION"), "description": "64-bit ids are strings."});
    spec["components"]["schemas"]["Problem"] = json!(Problem::schema());
    spec["components"]["securitySchemes"] = json!({"token": {"type": "http", "scheme": "bearer"}});
    let problem = json!({"description": "A problem", "content": {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}}});
    for (path, operations) in spec["paths"].as_object_mut().into_iter().flatten() {
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            for response in operation["responses"]
                .as_object_mut()
                .into_iter()
                .flat_map(|responses| responses.values_mut())
            {
                response["description"] = json!("Done");
            }
            (operation["responses"]["default"], operation["tags"]) = (
                problem.clone(),
                json!([path
                    .split(['/', '{'])
                    .nth(2)
                    .filter(|tag| !tag.is_empty())
                    .unwrap_or("inbound")]),
            );
            if !path.starts_with("/v1") {
                continue;
            }
            operation["security"] = json!([{"token": []}]);
            let header = |name, max| json!({"name": name, "in": "header", "schema": {"type": "string", "minLength": 1, "maxLength": max}});
            let headers = [
                header("Idempotency-Key", 255),
                header("X-Request-Id", 1024),
                header("traceparent", 55),
            ];
            let own = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .cloned();
            operation["parameters"] = own
                .chain(headers.into_iter().filter(|_| method != "get"))
                .collect::<Value>();
        }
    }
    // A field that may be any JSON, or null, would match twice.
    spec.to_string()
        .replace(r#""oneOf":"#, r#""anyOf":"#)
        .into()
}
