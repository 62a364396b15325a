//! Real parts for tests: PostgreSQL, the binary, receivers, and independent verifiers.

pub mod api;
pub mod cluster;
mod collector;
mod cutting_proxy;
pub mod daemon;
mod end_to_end;
pub mod flow;
mod http;
mod pooler;
mod process;
mod proxy;
pub mod receiver;
mod sandbox;
mod scripted;
mod smtp;
pub mod tls;

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use cluster::free_port;
pub use collector::Collector;
pub use cutting_proxy::CuttingProxy;
pub use end_to_end::end_to_end;
pub use http::{Http, metric};
pub use pooler::Pooler;
pub use process::{Finished, Running};
pub use proxy::Proxy;
pub use receiver::{Manual, Receiver};
pub use sandbox::{Sandbox, outboxd};
pub use scripted::{Gauge, Scripted};
use serde_json::{Value, json};
pub use smtp::Smtp;

/// The signing secret of every endpoint in the tests.
pub const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

/// Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(240);

/// Settings under which only a notification or a timer, never a poll, can explain a delivery.
pub const NO_POLLING: &str = "worker: {poll_interval: 1h}\n";

/// Waits until `condition` holds. At the deadline it fails the test, naming `what` it waited for.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < DEADLINE, "never happened: {what}");
        let pause = started.elapsed() / 10;
        tokio::time::sleep(pause.clamp(Duration::from_millis(10), Duration::from_millis(250)))
            .await;
    }
}

/// A configuration that sends `order.*` to one endpoint, `hook`, through the subscription `orders`.
/// `endpoint` and `subscription` are more YAML keys for each, and may be empty.
pub fn hook(url: &str, endpoint: &str, subscription: &str) -> String {
    format!(
        "endpoints:\n  hook: {{url: '{url}', secret: '{SECRET}', {endpoint}}}\n\
         subscriptions:\n  - {{name: orders, events: order.*, webhook: hook, {subscription}}}\n"
    )
}

/// A configuration with an endpoint per entry (name, URL, more keys), each subscribed to the event
/// type of its name.
pub fn endpoints<N: std::fmt::Display>(
    entries: impl IntoIterator<Item = (N, String, &'static str)>,
) -> String {
    let mut endpoints = "endpoints:\n".to_owned();
    let mut subscriptions = "subscriptions:\n".to_owned();
    for (name, url, keys) in entries {
        endpoints += &format!("  {name}: {{url: '{url}', secret: '{SECRET}', {keys}}}\n");
        subscriptions += &format!("  - {{name: {name}, events: {name}, webhook: {name}}}\n");
    }
    endpoints + &subscriptions
}

/// Asserts that `text` contains `part`, and prints both if it does not.
#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

/// Asserts that `text` does not contain `part`, and prints both if it does.
#[track_caller]
pub fn assert_lacks(text: &str, part: &str) {
    assert!(!text.contains(part), "`{part}` is in:\n{text}");
}

/// A file of this repository.
pub fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The command that runs a Python script of `tests/peers`.
pub fn python(script: &str) -> Command {
    let mut python = Command::new(repository("ops/tool"));
    python
        .arg("python")
        .arg(repository(&format!("tests/peers/{script}.py")));
    python
}

/// Runs a script of `tests/peers` on JSON, and gives the JSON that it prints.
pub fn peer(script: &str, input: &Value) -> Value {
    let mut child = python(script)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let stdin = child.stdin.as_mut().unwrap();
    stdin.write_all(input.to_string().as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{script}.py failed");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Whether the `standardwebhooks` package accepts the request under `secret`.
pub fn verifies(request: &receiver::Request, secret: &str) -> bool {
    let input = json!({"secret": secret, "headers": request.headers, "body": request.body});
    peer("verify_webhook", &input) == true
}
