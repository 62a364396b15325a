//! What a release stored opens in every later one, and a worker runs on a later schema unless that
//! shuts it out.
//!
//! `tests/fixtures/releases/` has a dump for each released schema. None is ever changed; to add
//! that of this schema:
//! `cargo test --test integration -- --ignored write_the_dump`

use nix::sys::signal::Signal;
use serde_json::json;
use tokio::process::Command;

use crate::support::api::{LOOPBACK, TOKENS, order};
use crate::support::{
    Manual, Receiver, Running, SECRET, Sandbox, assert_has, cluster, hook, repository, verifies,
};

const FLOW: &str = r#"{name: f, steps: [
    {id: each, for_each: range(9), steps: [{id: call, webhook: hook}]},
    {id: both, parallel: [
        {id: ask, approval: {message: May it?}},
        {id: paid, wait_for: {event: paid, match: {n: "{{ payload.n }}"}}}]}]}"#;
const STATES: &str = "SELECT status, blocked, count(*)
                      FROM outboxd.outbox_dispatches
                      WHERE run_id IS NULL
                      GROUP BY 1, 2
                      ORDER BY 1, 2";
const LEDGER: &str = "SELECT md5(string_agg(
                          concat(event_id, uid, event_type, aggregate_seq, tenant_id, payload),
                          '' ORDER BY event_id))
                      FROM outboxd.events";

const KEYED: &str = "SELECT outboxd.publish('keyed', 'a', '1', '{}', idempotency_key => 'k')";
const ONCE: &str = r#"{"idempotency_key": "k"}"#;

fn configure(sandbox: &Sandbox, url: &str, hanging_url: &str) {
    sandbox.write("flows/f.yaml", FLOW);
    sandbox.write("events/paid.yaml", "{type: paid, payload: {required: [n]}}");
    sandbox.write("events/due.yaml", "{type: due, schedule: {every: 300d}}");
    sandbox.write(
        "events/yearly.yaml",
        "{type: yearly, schedule: {cron: '30 2 1 1 *', timezone: Europe/London}}",
    );
    let config = format!(
        "\
endpoints:
  hook: {{url: '{url}', secret: '{SECRET}'}}
  hanging: {{url: '{hanging_url}', secret: '{SECRET}', timeout: 1h}}
subscriptions:
  - {{name: plain, events: plain, webhook: hook, map: '{{{{ payload.n }}}}'}}
  - {{name: later, events: later, webhook: hook, delay: 300d}}
  - {{name: line, events: line, webhook: hanging, ordered: true}}
  - {{name: odd, events: odd, webhook: hook, filter: $.n.abs(), delay: 300d}}
  - {{name: once, events: once, webhook: hook, dedupe: true}}
  - {{name: go, events: go, flow: f}}
worker: {{lease: 3s}}
{TOKENS}{LOOPBACK}"
    );
    sandbox.write("outboxd.yaml", config);
}

/// Runs a shell script, in which `$0` is the folder of PostgreSQL's programs.
async fn shell(script: &str, arguments: [&str; 2]) {
    let mut command = Command::new("sh");
    Running::start(
        command
            .args(["-ec", script])
            .arg(cluster::binaries())
            .args(arguments),
    )
    .finished()
    .await
    .ok();
}

#[tokio::test]
#[ignore = "it writes a fixture"]
async fn write_the_dump_of_this_schema() {
    let sandbox = Sandbox::empty().await;
    let receiver = Receiver::accepting().await;
    let hanging = Manual::start().await;
    configure(&sandbox, &receiver.url(), &hanging.url());
    let version = sandbox.run("migrate --json").await.json()["to"].clone();
    sandbox.run("apply").await.ok();
    let (worker, api) = sandbox.api_at(&sandbox.url).await;
    let secret = api.token("acme").subscribe("made", &receiver.url()).await;
    api.header("idempotency-key", "k")
        .post("/v1/events", order(1, Some("acme")))
        .await
        .json(201);
    for (name, payload) in [
        ("later", "{}"),
        ("later", "{}"),
        ("plain", "{}"),
        ("line", "{}"),
        ("line", "{}"),
        ("odd", r#"{"n": 1}"#),
    ] {
        sandbox.publish(name, payload).await;
    }
    sandbox.publish("go", r#"{"n": 19.90}"#).await;
    sandbox.publish("paid", r#"{"n": 1}"#).await;
    sandbox.publish("once", ONCE).await;
    let keyed = sandbox.text(KEYED).await;
    sandbox.run("pause events_inbound").await.ok();
    sandbox.run("dispatches cancel 2").await.ok();
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue
             SET status = 'held'
             WHERE event_id = (SELECT event_id FROM outboxd.events WHERE event_type = 'odd')",
        )
        .await;
    sandbox
        .wait_for_runs("current_steps", "{both.ask,both.paid}")
        .await;
    sandbox
        .wait_for(
            "SELECT count(DISTINCT (status, blocked)) FROM outboxd.outbox_dispatches",
            "7",
        )
        .await;
    sandbox
        .wait_for(
            "SELECT count(*)
             FROM outboxd.dispatch_queue
             WHERE destination = 'webhook:hook' AND next_attempt_at <= now()",
            "1",
        )
        .await;
    sandbox
        .wait_for(
            "SELECT count(*) FROM outboxd.events WHERE event_type = 'due'",
            "1",
        )
        .await;
    sandbox
        .execute(
            "SELECT outboxd.consumer_read('reader', 2);
             SELECT outboxd.consumer_advance('reader', 2)",
        )
        .await;
    worker.end(Signal::SIGKILL).await;
    let states = sandbox.text(STATES).await;
    let ledger = sandbox.text(LEDGER).await;
    sandbox
        .execute(&format!(
            "CREATE TABLE public.expected AS
             SELECT '{states}' AS states, '{ledger}' AS ledger, '{secret}' AS secret,
                 {keyed} AS keyed"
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
        let sandbox = Sandbox::empty().await;
        let receiver = Receiver::accepting().await;
        shell(
            r#"gzip -dc "$2" | "$0/psql" -q -v ON_ERROR_STOP=1 "$1""#,
            [&sandbox.url, dump.unwrap().path().to_str().unwrap()],
        )
        .await;
        configure(&sandbox, &receiver.url(), &receiver.url());
        sandbox.run("migrate").await.ok();
        let expected = async |column| {
            sandbox
                .text(&format!("SELECT {column} FROM public.expected"))
                .await
        };
        assert_eq!(sandbox.text(STATES).await, expected("states").await);
        assert_eq!(sandbox.text(LEDGER).await, expected("ledger").await);
        assert_has(&sandbox.run("apply").await.ok(), "Nothing to change");
        let query = "SELECT event_id FROM outboxd.consumer_read('reader', 1)";
        assert_eq!(sandbox.text(query).await, "3");

        assert_eq!(sandbox.text(KEYED).await, expected("keyed").await);
        assert_has(&sandbox.run("resume events_inbound").await.ok(), "Resumed");
        sandbox.publish("once", ONCE).await;

        // The dump's dead dispatch lacks the field that the map reads.
        sandbox
            .execute("UPDATE outboxd.subscriptions SET map = NULL")
            .await;
        let (_worker, api) = sandbox.api().await;
        api.post(
            "/v1/dispatches/retry",
            json!({"status": "dead,held,queued"}),
        )
        .await
        .json(200);
        let run_id = api.list("/v1/runs", "run_id").await;
        api.post(&format!("/v1/runs/{run_id}/approve"), json!({}))
            .await
            .json(200);
        sandbox.publish("paid", r#"{"n": 19.9}"#).await;
        sandbox.wait_for_runs("status", "completed").await;
        sandbox
            .wait_for("SELECT count(*) FROM outboxd.dispatch_queue", "0")
            .await;
        assert_eq!(
            receiver.count(),
            5,
            "what was sent or cancelled stays so, and the duplicate is dropped"
        );

        api.send(
            "PATCH /v1/endpoints/made",
            json!({"url": receiver.url()}).to_string(),
        )
        .await
        .json(200);
        api.post("/v1/events", order(2, Some("acme")))
            .await
            .json(201);
        assert!(verifies(
            &receiver.wait_for(6).await[5],
            &expected("secret").await
        ));
    }
}

#[tokio::test]
async fn a_worker_goes_on_with_a_later_schema_until_one_shuts_it_out() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    let migrate = async |change: &str| {
        let note = "INSERT INTO outboxd.migrations
                    SELECT max(version) + 1, 'later', now(), true, '', 0
                    FROM outboxd.migrations";
        sandbox
            .execute(&format!(
                "{change}; {note}; UPDATE outboxd.settings SET revision = revision + 1"
            ))
            .await;
        sandbox.publish_orders(1).await;
    };
    let (mut worker, http) = sandbox.listening_worker().await;
    sandbox.publish_orders(1).await;
    sandbox.wait_for_dispatches("status", "sent").await;
    migrate(
        "ALTER TABLE outboxd.dispatch_queue ADD later text;
         ALTER TABLE outboxd.subscriptions ADD later text",
    )
    .await;
    sandbox.wait_for_dispatches("status", "sent\nsent").await;
    sandbox.run("status").await.ok();

    migrate(
        "CREATE OR REPLACE VIEW outboxd.compatibility AS
         SELECT max(version) AS oldest_version
         FROM outboxd.migrations",
    )
    .await;
    worker.says("upgrade outboxd").await;
    http.wait_for("/readyz", 503, "another version").await;
    assert_has(&sandbox.run("run").await.failed(1), "upgrade outboxd");
    assert_eq!(sandbox.dispatches("status").await, "sent\nsent\nqueued");
}

#[tokio::test]
async fn a_later_schema_may_add_columns_and_overloads() {
    let sandbox = Sandbox::with_flow("http://127.0.0.1:9", "steps: [{id: nap, sleep: 1ms}]").await;
    // `events` and `flow_waits` are left out: a release that adds a column to either also replaces
    // the functions that take its rows.
    let changes = "SELECT format(
                       'ALTER TABLE %s ADD later integer NOT NULL DEFAULT 0;', oid::regclass)
                   FROM pg_class
                   WHERE relnamespace = 'outboxd'::regnamespace
                       AND relkind IN ('r', 'p')
                       AND NOT relispartition
                       AND relname NOT IN ('events', 'flow_waits')";
    let overload = "CREATE FUNCTION outboxd.claim(later boolean) RETURNS boolean RETURN later";
    sandbox
        .execute(&(sandbox.text(changes).await + overload))
        .await;

    let worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    sandbox.wait_for_runs("status", "completed").await;
    for command in [
        "replay go --all --dry-run",
        "replay go --all",
        "runs rebuild",
        "runs show 1",
        "apply",
        "status",
    ] {
        sandbox.run(command).await.ok();
    }
    sandbox.wait_until_all_sent().await;
    worker.end(Signal::SIGTERM).await.ok();
}

#[tokio::test]
async fn a_flow_that_a_later_release_applied_waits_for_it_and_spends_no_attempt() {
    for (known, later) in [
        (r#""id""#, r#""later":1,"id""#),
        (r#""sleep""#, r#""doze""#),
    ] {
        let sandbox =
            Sandbox::with_flow("http://127.0.0.1:9", "steps: [{id: nap, sleep: 1ms}]").await;
        let rewrite = |from, to| {
            format!(
                "UPDATE outboxd.flow_versions
                 SET definition = replace(definition, '{from}', '{to}')"
            )
        };
        sandbox.execute(&rewrite(known, later)).await;
        let _worker = sandbox.worker().await;
        sandbox.publish("go", "{}").await;
        sandbox
            .wait_for_dispatches(
                "status, attempts, last_error LIKE '%a later one applied it'",
                "queued|0|t",
            )
            .await;
        sandbox.execute(&rewrite(later, known)).await;
        sandbox.wait_for_runs("status", "completed").await;
    }
}
