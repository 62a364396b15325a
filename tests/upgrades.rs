//! What a release stored opens in every later one, and a worker runs on a later schema unless that shuts it out.
//!
//! `tests/fixtures/releases/` has a dump for each released schema. None is ever changed; to add that of this schema:
//! `cargo test --test integration -- --ignored write_the_dump`

use nix::sys::signal::Signal;
use serde_json::json;
use tokio::process::Command;

use crate::support::api::{LOOPBACK, TOKENS, order};
use crate::support::{Manual, Receiver, Running, SECRET, Sandbox, assert_has, cluster, hook, repository, verifies};

const FLOW: &str = r#"{name: f, steps: [{id: each, for_each: range(9), steps: [{id: call, webhook: hook}]},
    {id: both, parallel: [{id: ask, approval: {timeout: 3000d}}, {id: paid, wait_for: {event: paid, match: {n: "{{ payload.n }}"}}}]}]}"#;
const STATES: &str =
    "SELECT status, blocked, count(*) FROM outboxd.outbox_dispatches WHERE run_id IS NULL GROUP BY 1, 2 ORDER BY 1, 2";
const LEDGER: &str = "SELECT md5(string_agg(concat(event_id, uid, event_type, aggregate_seq, tenant_id, payload), '' ORDER BY event_id)) FROM outboxd.events";

fn configure(sandbox: &Sandbox, url: &str, hanging_url: &str) {
    sandbox.write("flows/f.yaml", FLOW);
    sandbox.write("events/paid.yaml", "{type: paid, payload: {required: [n]}}");
    let config = format!(
        "endpoints: {{hook: {{url: '{url}', secret: '{SECRET}'}}, hanging: {{url: '{hanging_url}', secret: '{SECRET}', timeout: 1h}}}}
subscriptions:
  - {{name: plain, events: plain, webhook: hook, map: '{{{{ payload.n }}}}'}}
  - {{name: later, events: later, webhook: hook, delay: 300d}}
  - {{name: line, events: line, webhook: hanging, ordered: true}}
  - {{name: odd, events: odd, webhook: hook, filter: $.n.abs()}}
  - {{name: go, events: go, flow: f}}
worker: {{lease: 3s}}
{TOKENS}{LOOPBACK}"
    );
    sandbox.write("outboxd.yaml", config);
}

async fn shell(script: &str, arguments: [&str; 2]) {
    let mut command = Command::new("sh");
    Running::start(command.args(["-ec", script]).arg(cluster::binaries()).args(arguments)).finished().await.ok();
}

#[tokio::test]
#[ignore = "it writes a fixture"]
async fn write_the_dump_of_this_schema() {
    let (sandbox, receiver, hanging) = (Sandbox::empty().await, Receiver::accepting().await, Manual::start().await);
    configure(&sandbox, &receiver.url(), &hanging.url());
    let version = sandbox.run("migrate --json").await.json()["to"].clone();
    sandbox.run("apply").await.ok();
    let (worker, api) = sandbox.api_at(&sandbox.url).await;
    let secret = api.token("acme").subscribe("made", &receiver.url()).await;
    api.header("idempotency-key", "k").post("/v1/events", order(1, Some("acme"))).await.json(201);
    for (name, payload) in
        [("later", "{}"), ("later", "{}"), ("plain", "{}"), ("line", "{}"), ("line", "{}"), ("odd", r#"{"n": 1}"#)]
    {
        sandbox.publish(name, payload).await;
    }
    sandbox.publish("go", r#"{"n": 19.90}"#).await;
    sandbox.run("dispatches cancel 2").await.ok();
    sandbox.execute("UPDATE outboxd.dispatch_queue SET status = 'held' WHERE event_id = (SELECT event_id FROM outboxd.events WHERE event_type = 'odd')").await;
    sandbox.wait_for_runs("current_steps", "{both.ask,both.paid}").await;
    sandbox.wait_for("SELECT count(DISTINCT (status, blocked)) FROM outboxd.outbox_dispatches", "7").await;
    sandbox.execute("SELECT outboxd.consumer_read('reader', 2); SELECT outboxd.consumer_advance('reader', 2)").await;
    worker.end(Signal::SIGKILL).await;
    let (states, ledger) = (sandbox.text(STATES).await, sandbox.text(LEDGER).await);
    sandbox
        .execute(&format!(
            "CREATE TABLE public.expected AS SELECT '{states}' AS states, '{ledger}' AS ledger, '{secret}' AS secret"
        ))
        .await;
    let file = repository(&format!("tests/fixtures/releases/schema_{version}.sql.gz"));
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    shell(
        r#""$0/pg_dump" --no-owner "$1" | grep -v '^\\\(un\)\?restrict' | gzip -9n > "$2""#,
        [&sandbox.url, file.to_str().unwrap()],
    )
    .await;
}

#[tokio::test]
async fn the_database_of_each_release_opens_whole_and_drains() {
    let dumps = Vec::from_iter(std::fs::read_dir(repository("tests/fixtures/releases")).unwrap());
    assert!(!dumps.is_empty());
    for dump in dumps {
        let (sandbox, receiver) = (Sandbox::empty().await, Receiver::accepting().await);
        shell(
            r#"gzip -dc "$2" | "$0/psql" -q -v ON_ERROR_STOP=1 "$1""#,
            [&sandbox.url, dump.unwrap().path().to_str().unwrap()],
        )
        .await;
        configure(&sandbox, &receiver.url(), &receiver.url());
        sandbox.run("migrate").await.ok();
        let expected = async |column| sandbox.text(&format!("SELECT {column} FROM public.expected")).await;
        assert_eq!(
            [sandbox.text(STATES).await, sandbox.text(LEDGER).await],
            [expected("states").await, expected("ledger").await]
        );
        assert_has(&sandbox.run("apply").await.ok(), "Nothing to change");
        assert_eq!(sandbox.text("SELECT event_id FROM outboxd.consumer_read('reader', 1)").await, "3");

        // Its dead row lacks what the map reads.
        sandbox.execute("UPDATE outboxd.subscriptions SET map = NULL").await;
        let (_worker, api) = sandbox.api().await;
        api.post("/v1/dispatches/retry", json!({"status": "dead,held,queued"})).await.json(200);
        api.post(&format!("/v1/runs/{}/approve", api.list("/v1/runs", "run_id").await), json!({})).await.json(200);
        sandbox.publish("paid", r#"{"n": 19.9}"#).await;
        sandbox.wait_for_runs("status", "completed").await;
        sandbox.wait_for("SELECT count(*) FROM outboxd.dispatch_queue", "0").await;
        assert_eq!(receiver.count(), 5, "what was sent or cancelled stays so");

        api.send("PATCH /v1/endpoints/made", json!({"url": receiver.url()}).to_string()).await.json(200);
        api.post("/v1/events", order(2, Some("acme"))).await.json(201);
        assert!(verifies(&receiver.wait_for(6).await[5], &expected("secret").await));
    }
}

#[tokio::test]
async fn a_worker_goes_on_with_a_later_schema_until_one_shuts_it_out() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    let migrate = async |change: &str| {
        let note = "INSERT INTO outboxd.migrations SELECT max(version) + 1, 'later', now(), true, '', 0 FROM outboxd.migrations";
        sandbox.execute(&format!("{change}; {note}; UPDATE outboxd.settings SET revision = revision + 1")).await;
        sandbox.publish_orders(1).await;
    };
    let (mut worker, http) = sandbox.listening_worker().await;
    sandbox.publish_orders(1).await;
    sandbox.wait_for_dispatches("status", "sent").await;
    migrate("ALTER TABLE outboxd.dispatch_queue ADD later text; ALTER TABLE outboxd.subscriptions ADD later text")
        .await;
    sandbox.wait_for_dispatches("status", "sent\nsent").await;
    sandbox.run("status").await.ok();

    migrate(
        "CREATE OR REPLACE VIEW outboxd.compatibility AS SELECT max(version) AS oldest_version FROM outboxd.migrations",
    )
    .await;
    worker.says("upgrade outboxd").await;
    http.wait_for("/readyz", 503, "another version").await;
    assert_has(&sandbox.run("run").await.failed(1), "upgrade outboxd");
    assert_eq!(sandbox.dispatches("status").await, "sent\nsent\nqueued");
}
