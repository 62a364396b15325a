//! The file and the API check endpoints and subscriptions by the same rules, and the API adds
//! restrictions of its own.

use serde_json::{Value, json};

use crate::support::api::{Answer, Api, LOOPBACK, TOKENS};
use crate::support::{Finished, Running, SECRET, Sandbox, assert_has};

/// Nothing is published in these tests, so nothing is sent here.
const URL: &str = "http://127.0.0.1:1/";
const FLOW: &str = "{name: refund, steps: [{id: pause, sleep: 1s}]}";

/// One database, with both ways of defining things in it. It has the endpoint `shop`, the
/// connector `crm` and the flow `refund`.
struct Definitions {
    sandbox: Sandbox,
    api: Api,
    _worker: Running,
}

impl Definitions {
    async fn new() -> Self {
        Self::with_network(LOOPBACK).await
    }

    async fn with_network(network: &str) -> Self {
        let sandbox = Sandbox::new("").await;
        sandbox.write("flows/refund.yaml", FLOW);
        sandbox.apply(&(file(json!({}), json!([])) + network)).await;
        let (_worker, api) = sandbox.api().await;
        Self {
            sandbox,
            api,
            _worker,
        }
    }

    async fn apply_subscription(&self, subscription: &Value) -> Finished {
        let text = file(json!({}), json!([subscription]));
        self.sandbox.write("outboxd.yaml", text);
        self.sandbox.run("apply").await
    }

    async fn post_subscription(&self, subscription: &Value) -> Answer {
        let body = subscription.clone();
        self.api.post("/v1/subscriptions", body).await
    }

    async fn check_endpoint(&self, name: &str, url: &str) -> Finished {
        let endpoints = json!({name: {"url": url, "secret": SECRET}});
        let text = file(endpoints, json!([]));
        self.sandbox.write("outboxd.yaml", text);
        self.sandbox.run("check").await
    }

    async fn post_endpoint(&self, name: &str, url: &str) -> Answer {
        let body = json!({"name": name, "url": url});
        self.api.post("/v1/endpoints", body).await
    }

    /// A subscription's row, without the columns that say which one it is and where it came from.
    async fn stored(&self, name: &str) -> String {
        let sql = format!(
            "SELECT to_jsonb(s) - '{{id, name, from_config, created_at}}'::text[]
             FROM outboxd.subscriptions s WHERE name = '{name}'"
        );
        self.sandbox.text(&sql).await
    }
}

/// A configuration file. JSON is YAML, so it takes the very values that the API does.
fn file(mut endpoints: Value, subscriptions: Value) -> String {
    endpoints["shop"] = json!({"url": URL, "secret": SECRET});
    let connectors = json!({"crm": {"kind": "http", "url": URL}});
    format!(
        "{TOKENS}endpoints: {endpoints}\nconnectors: {connectors}\nsubscriptions: {subscriptions}\n"
    )
}

/// A valid subscription to `shop`, with `changes` made to it. A null removes a key.
fn subscription(name: &str, changes: &Value) -> Value {
    let mut subscription = json!({"name": name, "events": "order.*", "webhook": "shop"});
    let keys = subscription.as_object_mut().unwrap();
    keys.extend(changes.as_object().unwrap().clone());
    keys.retain(|_, value| !value.is_null());
    subscription
}

#[tokio::test]
async fn a_subscription_is_stored_alike_from_the_file_and_from_the_api() {
    let definitions = Definitions::new().await;
    let cases = [
        json!({}),
        json!({"events": ["order.*", "*.paid"], "tenant": "acme"}),
        json!({"enabled": false, "ordered": true, "dedupe": true}),
        json!({"delay": "1h 30m 250ms"}),
        json!({"delay": "365d"}),
        json!({"filter": "$.total > 100"}),
        json!({"map": {"id": "{{ event.aggregate_id }}", "fixed": [1.5, true, null, "010"]}}),
        json!({"map": "{{ payload.order }}"}),
        json!({"webhook": null, "connector": "crm"}),
        json!({"webhook": null, "flow": "refund"}),
        json!({"webhook": null, "task": "reports/café"}),
    ];
    for (number, changes) in cases.iter().enumerate() {
        let from_file = format!("file-{number}");
        let from_api = format!("api-{number}");
        let written = subscription(&from_file, changes);
        definitions.apply_subscription(&written).await.ok();
        let posted = subscription(&from_api, changes);
        definitions.post_subscription(&posted).await.json(201);

        let expected = definitions.stored(&from_file).await;
        assert_has(&expected, "dispatch_type");
        assert_eq!(definitions.stored(&from_api).await, expected, "{changes}");
    }
}

#[tokio::test]
async fn a_wrong_subscription_is_refused_for_the_same_cause_by_the_file_and_by_the_api() {
    let definitions = Definitions::new().await;
    let cases = [
        (json!({"name": "two words"}), "a name is 1 to 128 bytes"),
        (json!({"name": "n".repeat(129)}), "a name is 1 to 128 bytes"),
        (json!({"events": []}), "the list is empty"),
        (json!({"events": ""}), "expected 1 to 255 bytes"),
        (json!({"events": ["a", "b, c"]}), "holds no comma or space"),
        (json!({"webhook": null}), "a destination is missing"),
        (json!({"task": "t"}), "a subscription has one destination"),
        (json!({"webhook": null, "task": "send_email"}), "built in"),
        (json!({"webhook": null, "task": "flow.publish"}), "built in"),
        (json!({"tenant": ""}), "expected 1 to 255 bytes"),
        (json!({"delay": "30"}), "it has no unit"),
        (json!({"delay": "366d"}), "from 0s to 365d"),
        (json!({"filter": "$.total >"}), "jsonpath"),
        (json!({"filter": "1 == 1"}), "never looks at the payload"),
        (json!({"map": ["{{ paylod }}"]}), "did you mean `payload`?"),
        (json!({"map": "{{ event.nope }}"}), "has no field `nope`"),
        (
            json!({"webhook": null, "flow": "refund", "map": {}}),
            "a flow's templates read the event itself",
        ),
    ];
    for (changes, cause) in &cases {
        let wrong = subscription("wrong", changes);
        let from_file = definitions.apply_subscription(&wrong).await.failed(2);
        assert_has(&from_file, cause);
        let from_api = definitions.post_subscription(&wrong).await.json(422);
        assert_has(from_api["detail"].as_str().unwrap(), cause);
    }
}

#[tokio::test]
async fn a_subscription_needs_a_destination_that_exists() {
    let definitions = Definitions::new().await;
    for key in ["webhook", "connector", "flow"] {
        let wrong = json!({"name": "wrong", "events": "*", key: "nope"});
        let from_file = definitions.apply_subscription(&wrong).await.failed(2);
        assert_has(&from_file, "no such");
        let answer = definitions.post_subscription(&wrong).await;
        assert_has(&answer.problem(422, "invalid_argument"), "there is no");
    }
}

#[tokio::test]
async fn changed_events_are_held_to_the_rules_of_new_ones() {
    let definitions = Definitions::new().await;
    let valid = subscription("orders", &json!({}));
    definitions.post_subscription(&valid).await.json(201);
    let cases = [
        (json!([]), "the list is empty"),
        (json!("a, b"), "holds no comma or space"),
        (json!(vec!["a"; 101]), "1 to 100 globs"),
    ];
    for (events, cause) in cases {
        let body = json!({"events": events}).to_string();
        let route = "PATCH /v1/subscriptions/orders";
        let answer = definitions.api.send(route, body).await;
        assert_has(&answer.problem(422, "invalid_argument"), cause);
    }
}

#[tokio::test]
async fn an_endpoint_is_accepted_or_refused_alike_by_the_file_and_by_the_api() {
    let definitions = Definitions::new().await;
    let valid = [
        ("plain", URL),
        ("team/café_1.0", "https://user:p%40ss@127.0.0.1:1/a?b=c"),
    ];
    for (name, url) in valid {
        definitions.check_endpoint(name, url).await.ok();
        definitions.post_endpoint(name, url).await.json(201);
    }
    let wrong = [
        ("two words", URL, "a name is 1 to 128 bytes"),
        ("a", "127.0.0.1/hunter2", "a whole http:// or https:// URL"),
        ("a", "ftp://u:hunter2@127.0.0.1/", "a whole http://"),
        ("a", "", "a whole http:// or https:// URL"),
    ];
    for (name, url, cause) in wrong {
        let from_file = definitions.check_endpoint(name, url).await.failed(2);
        let answer = definitions.post_endpoint(name, url).await;
        let from_api = answer.problem(422, "invalid_argument");
        for refusal in [from_file, from_api] {
            assert_has(&refusal, cause);
            assert!(!refusal.contains("hunter2"), "{refusal}");
        }
    }
}

#[tokio::test]
async fn only_the_api_restricts_the_keys_and_sizes_of_a_subscription() {
    let definitions = Definitions::new().await;
    let long_filter = format!(r#"$.note == "{}""#, "x".repeat(1024));
    let cases = [
        (json!({"events": vec!["a"; 101]}), "1 to 100 globs"),
        (json!({"filter": long_filter}), "over 1024 bytes"),
        (json!({"map": "x".repeat(64 << 10)}), "over 64 KiB"),
        (json!({"retry": {"max_attempts": 1}}), "unknown field"),
        (json!({"direction": "inbound"}), "unknown field"),
        (json!({"ordered": true, "on_dead": "skip"}), "unknown field"),
    ];
    for (changes, cause) in &cases {
        let written = subscription("from-file", changes);
        definitions.apply_subscription(&written).await.ok();
        let posted = subscription("from-api", changes);
        let answer = definitions.post_subscription(&posted).await;
        assert_has(&answer.problem(422, "invalid_argument"), cause);
    }
}

#[tokio::test]
async fn only_the_api_restricts_the_url_of_an_endpoint() {
    let definitions = Definitions::with_network("").await;
    let long_url = URL.to_owned() + &"x".repeat(4096);
    for (url, cause) in [(URL, "allow_private"), (&long_url, "over 4096 bytes")] {
        definitions.check_endpoint("hook", url).await.ok();
        let answer = definitions.post_endpoint("hook", url).await;
        assert_has(&answer.problem(422, "invalid_argument"), cause);
    }
}

#[tokio::test]
async fn a_tenant_may_set_fewer_keys_than_an_operator() {
    let definitions = Definitions::new().await;
    let acme = definitions.api.token("acme");
    acme.subscribe("own", URL).await;
    let cases = [
        json!({"webhook": "own", "filter": "$.total > 100"}),
        json!({"webhook": "own", "map": {}}),
        json!({"webhook": null, "connector": "crm"}),
        json!({"webhook": null, "flow": "refund"}),
        json!({"webhook": null, "task": "report"}),
    ];
    for (number, changes) in cases.iter().enumerate() {
        let body = subscription(&format!("case-{number}"), changes);
        let answer = acme.post("/v1/subscriptions", body.clone()).await;
        answer.problem(403, "forbidden");
        definitions.post_subscription(&body).await.json(201);
    }
}

#[tokio::test]
async fn the_api_expands_no_variable_and_keeps_each_value_as_it_was_sent() {
    let definitions = Definitions::new().await;
    let map = r#"{"z": 19.90, "a": "${DATABASE_URL} $${ ${"}"#;
    let body = format!(
        r#"{{"name": "s", "events": "${{A}}", "task": "t", "tenant": " acme ", "map": {map}}}"#
    );
    let answer = definitions.api.send("POST /v1/subscriptions", body).await;
    let created = answer.json(201);
    assert_eq!(created["events"], json!(["${A}"]));
    assert_eq!(created["tenant_id"], " acme ");
    assert_has(&answer.text, map);

    let padded = subscription(" padded ", &json!({}));
    let answer = definitions.post_subscription(&padded).await;
    assert_has(&answer.problem(422, "invalid_argument"), "a name is");
}
