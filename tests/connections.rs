//! Everything works through PgBouncer, and over TLS.

use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Row};

use crate::support::cluster::Cluster;
use crate::support::tls::Issued;
use crate::support::{NO_POLLING, Pooler, Receiver, Sandbox, assert_has, end_to_end, hook};

#[tokio::test]
async fn everything_works_through_a_pooler_and_leaves_nothing_on_its_connections() {
    let sandbox = Sandbox::empty().await;
    let pooler = Pooler::start("transaction", &sandbox.name).await;
    let url = pooler.url(&sandbox.name, &sandbox.name);
    assert_has(
        &end_to_end(&sandbox, [&url; 3], "worker: {poll_interval: 100ms}").await,
        "no database.listen_url",
    );

    let left = "SELECT (SELECT count(*) FROM pg_prepared_statements)
                    + (SELECT count(*) FROM pg_listening_channels())
                    + (SELECT count(*)
                       FROM pg_locks
                       WHERE locktype = 'advisory' AND pid = pg_backend_pid())
                    + (SELECT count(*)
                       FROM pg_settings
                       WHERE source = 'session' AND name ~ 'timeout|isolation')";
    let options: PgConnectOptions = url.parse().unwrap();
    let mut client = options.extra_float_digits(None).connect().await.unwrap();
    for _ in 0..4 {
        let row = sqlx::raw_sql(left).fetch_one(&mut client).await.unwrap();
        let count: i64 = row.get(0);
        assert_eq!(count, 0);
    }
    let findings = sandbox.run_at(&url, "doctor").await.ok();
    assert_has(&findings, "transaction mode;");
    assert_has(&findings, "set database.listen_url");
}

#[tokio::test]
async fn with_listen_url_a_pooled_worker_needs_no_poll() {
    let sandbox = Sandbox::empty().await;
    let pooler = Pooler::start("transaction", &sandbox.name).await;
    let url = pooler.url(&sandbox.name, &sandbox.name);
    end_to_end(
        &sandbox,
        [&url; 3],
        &format!("{NO_POLLING}database: {{listen_url: '{}'}}", sandbox.url),
    )
    .await;
}

#[tokio::test]
async fn a_listen_url_through_a_pooler_is_used_in_session_mode_only() {
    let receiver = Receiver::accepting().await;
    for (mode, polling) in [
        ("transaction", "worker: {poll_interval: 100ms}\n"),
        ("session", NO_POLLING),
    ] {
        let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
        let pooler = Pooler::start(mode, &sandbox.name).await;
        let url = pooler.url(&sandbox.name, &sandbox.name);
        let config = format!(
            "{polling}database: {{listen_url: '{url}'}}\n{}",
            hook(&receiver.url(), "", "")
        );
        let mut worker = sandbox
            .worker_with([("OUTBOXD_CONFIG", sandbox.write("pooled.yaml", config))])
            .await;
        if mode == "transaction" {
            worker
                .says("database.listen_url hears no notifications")
                .await;
        }
        sandbox.publish_orders(1).await;
        sandbox.wait_for_dispatches("status", "sent").await;
    }
}

#[tokio::test]
async fn through_a_pooler_migrations_run_once_and_bad_input_is_still_named() {
    let sandbox = Sandbox::empty().await;
    let pooler = Pooler::start("transaction", &sandbox.name).await;
    let url = pooler.url(&sandbox.name, &sandbox.name);
    let runs =
        futures_util::future::join_all((0..6).map(|_| sandbox.run_at(&url, "migrate --json")))
            .await;
    let reports = runs.into_iter().map(|run| run.json());
    assert_eq!(reports.filter(|report| report["from"] == 0).count(), 1);

    sandbox.write(
        "outboxd.yaml",
        "subscriptions: [{name: a, events: a, task: a, filter: '$.'}, \
                         {name: b, events: a, task: a, filter: '>'}]",
    );
    let stderr = sandbox.run_at(&url, "apply").await.failed(2);
    assert_has(&stderr, "has 2 mistakes");
    let event = |payload| {
        format!(
            r#"{{"event_type": "a", "aggregate_type": "a", "aggregate_id": 1, "payload": {payload}}}"#
        )
    };
    sandbox.write(
        "events.jsonl",
        [event("{}"), event(r#"{"a": "\u0000"}"#)].join("\n"),
    );
    let stderr = sandbox.run_at(&url, "publish events.jsonl").await.failed(1);
    assert_has(&stderr, "line 2");
    let stderr = sandbox
        .run_at(&pooler.url("stranger", &sandbox.name), "run")
        .await
        .failed(1);
    assert_has(&stderr, "cannot connect");
}

#[tokio::test]
async fn a_pooler_in_statement_mode_is_refused() {
    let sandbox = Sandbox::new("").await;
    let pooler = Pooler::start("statement", &sandbox.name).await;
    let url = pooler.url(&sandbox.name, &sandbox.name);
    let stderr = sandbox.run_at(&url, "run").await.failed(1);
    assert_has(&stderr, "set its pool_mode to transaction");
    let stdout = sandbox.run_at(&url, "doctor").await.stdout;
    assert_has(&stdout, "To mend: set its pool_mode to transaction");
}

#[tokio::test]
async fn a_worker_verifies_the_servers_certificate() {
    let cluster = Cluster::start();
    let receiver = Receiver::accepting().await;
    let issued = Issued::to("127.0.0.1");
    let sandbox = Sandbox::empty_on(&cluster).await;
    cluster.down();
    cluster.write("server.crt", &issued.certificate.pem());
    cluster.write("server.key", &issued.key.serialize_pem());
    cluster.write("postgresql.auto.conf", "ssl = on");
    cluster.write("pg_hba.conf", "hostssl all all 127.0.0.1/32 trust");
    cluster.up();
    sandbox.write("ours.pem", issued.authority_pem);
    sandbox.write("other.pem", Issued::to("127.0.0.1").authority_pem);
    let url = |authority| {
        format!(
            "{}?sslmode=verify-full&sslrootcert={authority}.pem",
            sandbox.url
        )
    };

    let stderr = sandbox.run_at(&url("other"), "migrate").await.failed(1);
    assert_has(&stderr, "certificate");
    sandbox.run_at(&url("ours"), "migrate").await.ok();
    sandbox
        .apply(&(hook(&receiver.url(), "", "") + NO_POLLING))
        .await;
    let _worker = sandbox.worker_with([("DATABASE_URL", url("ours"))]).await;
    let output = sandbox.run_at(&url("ours"), "doctor").await.ok();
    assert_has(&output, "with TLS");
    sandbox.publish_orders(1).await;
    receiver.wait_for(1).await;
}
