//! `doctor` finds what is wrong with an installation, and its advice fixes it.

use nix::sys::signal::Signal;

use crate::support::{
    Receiver, SECRET, Sandbox, assert_has, assert_lacks, eventually, free_port, hook,
};

/// The exit status, and each finding that is not `ok`. The tests' own cluster has fsync off, which
/// is left out.
async fn problems(sandbox: &Sandbox, flags: &str) -> (i32, Vec<String>) {
    let run = sandbox.run(&format!("doctor --json{flags}")).await;
    let report: serde_json::Value = serde_json::from_str(&run.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    let line = |finding: &serde_json::Value| {
        ["status", "check", "message", "remedy"]
            .map(|key| finding[key].as_str().unwrap())
            .join(" | ")
    };
    let problems =
        findings.filter(|finding| finding["status"] != "ok" && finding["check"] != "server");
    (run.code.unwrap(), problems.map(line).collect())
}

/// Checks that `doctor` exits with `code` and finds one problem, whose line has all these parts.
async fn assert_only_problem(sandbox: &Sandbox, flags: &str, code: i32, parts: &[&str]) {
    let (exit_code, found) = problems(sandbox, flags).await;
    assert_eq!(exit_code, code, "{found:?}");
    assert_eq!(found.len(), 1, "{found:?}");
    for part in parts {
        assert_has(&found[0], part);
    }
}

#[tokio::test]
async fn each_fault_is_found_alone_with_its_remedy() {
    let sandbox = Sandbox::empty().await;
    let receiver = Receiver::accepting().await;
    let config = hook(&receiver.url(), "", "");
    sandbox.write("outboxd.yaml", &config);
    assert_only_problem(
        &sandbox,
        "",
        1,
        &["fail | schema", "| run `outboxd migrate`"],
    )
    .await;
    sandbox.run("migrate").await.ok();
    sandbox.apply(&config).await;
    assert_only_problem(
        &sandbox,
        "",
        0,
        &["warn | transactions", "GRANT pg_read_all_stats"],
    )
    .await;
    sandbox
        .administer(&format!("GRANT pg_read_all_stats TO {}", sandbox.name))
        .await;

    sandbox.publish_orders(2).await;
    assert_only_problem(
        &sandbox,
        "",
        1,
        &[
            "fail | workers | events_outbound has 2 dispatches due",
            "run --pool events_outbound",
        ],
    )
    .await;
    let worker = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
    let (exit_code, found) = problems(&sandbox, "").await;
    assert_eq!(exit_code, 0, "{found:?}");
    assert!(found.is_empty(), "{found:?}");

    sandbox.write("outboxd.yaml", hook(&receiver.url(), "", "delay: 1s"));
    assert_only_problem(
        &sandbox,
        "",
        1,
        &["fail | drift", "subscription orders", "run `outboxd apply`"],
    )
    .await;
    sandbox.write("outboxd.yaml", "");
    assert_only_problem(
        &sandbox,
        "",
        0,
        &["warn | drift", "destination webhook:hook", "--prune"],
    )
    .await;
    let elsewhere = Sandbox::empty().await;
    sandbox.write(
        "outboxd.yaml",
        format!("{config}database: {{listen_url: '{}'}}", elsewhere.url),
    );
    assert_only_problem(&sandbox, "", 1, &["fail | listen", "database.listen_url"]).await;
    sandbox.write(
        "outboxd.yaml",
        format!(
            "{config}database: {{url: 'postgres://a:hunter2@127.0.0.1:{}/a'}}",
            free_port()
        ),
    );
    assert_only_problem(&sandbox, "", 1, &["fail | connection", "start PostgreSQL"]).await;
    assert_lacks(&sandbox.run("doctor").await.stdout, "hunter2");

    sandbox.write("outboxd.yaml", config.replace(SECRET, "${UNSET}"));
    assert_only_problem(&sandbox, "", 0, &["warn | config", "UNSET"]).await;
    sandbox.write("outboxd.yaml", &config);
    worker.end(Signal::SIGTERM).await.ok();
    let mut open = sandbox.connection().await;
    sqlx::raw_sql("BEGIN; SELECT txid_current()")
        .execute(&mut open)
        .await
        .unwrap();
    assert_only_problem(
        &sandbox,
        " --long-transaction 0s",
        0,
        &["idle in transaction", "pg_terminate_backend("],
    )
    .await;
}

#[tokio::test]
async fn status_lists_the_workers_that_are_alive() {
    let sandbox = Sandbox::new("worker: {lease: 4s}").await;
    let worker = sandbox.start("run --pool events_change");
    let pid = worker.pid();
    sandbox
        .wait_for("SELECT count(*) FROM outboxd.workers", "1")
        .await;
    let workers = &sandbox.run("status --json").await.json()["workers"];
    assert_eq!(workers[0]["pools"], serde_json::json!(["events_change"]));
    assert_eq!(workers[0]["version"], env!("CARGO_PKG_VERSION"));
    assert_has(&sandbox.run("status").await.ok(), &format!("-{pid}-"));
    drop(worker);
    eventually("it is gone", async || {
        sandbox
            .run("status")
            .await
            .ok()
            .contains("No worker is running")
    })
    .await;
}

#[tokio::test]
async fn a_pause_is_named_and_its_backlog_needs_no_worker() {
    let sandbox = Sandbox::new(&hook("http://127.0.0.1:1", "", "")).await;
    sandbox.publish_orders(2).await;
    let output = sandbox.run("dispatches show 1").await.ok();
    assert_has(&output, "state: no worker");
    for (subject, finding, state) in [
        ("hook", "paused: webhook:hook", "paused"),
        ("events_outbound", "paused: events_outbound", "pool paused"),
    ] {
        sandbox.run(&format!("pause {subject}")).await.ok();
        assert_has(&sandbox.run("doctor").await.ok(), finding);
        let output = sandbox.run("dispatches show 1").await.ok();
        assert_has(&output, &format!("state: {state}"));
        sandbox.run(&format!("resume {subject}")).await.ok();
    }
}

#[tokio::test]
async fn it_names_a_worker_whose_clock_is_off() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .administer(&format!("GRANT pg_read_all_stats TO {}", sandbox.name))
        .await;
    let worker = sandbox.worker().await;
    let skew = "SELECT abs(clock_ahead_seconds) < 15 FROM outboxd.workers";
    sandbox.wait_for(skew, "t").await;
    worker.end(Signal::SIGKILL).await;
    for (seconds, code, told) in [(40, 0, "ahead of"), (-400, 1, "behind")] {
        let report = format!(
            "UPDATE outboxd.workers SET clock_ahead_seconds = {seconds}, alive_until = 'infinity'"
        );
        sandbox.execute(&report).await;
        assert_only_problem(&sandbox, "", code, &["clock", "that of worker", told]).await;
    }
}

#[tokio::test]
async fn it_names_a_standby_that_holds_vacuum_back_and_a_slot_that_nobody_reads() {
    use sqlx::{Connection, Executor};

    let primary = crate::support::cluster::Cluster::start();
    let sandbox = Sandbox::empty_on(&primary).await;
    sandbox.run("migrate").await.ok();
    sandbox.apply("").await;
    sandbox
        .administer(&format!("GRANT pg_read_all_stats TO {}", sandbox.name))
        .await;
    sandbox
        .administer("ALTER SYSTEM SET hot_standby_feedback = on")
        .await;
    sandbox
        .administer("ALTER SYSTEM SET wal_receiver_status_interval = 1")
        .await;
    let standby = primary.standby();
    let url = standby.url("admin", &sandbox.name);
    let mut report = sqlx::PgConnection::connect(&url).await.unwrap();
    report
        .execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        .await
        .unwrap();
    sandbox
        .wait_for("SELECT count(backend_xmin) FROM pg_stat_replication", "1")
        .await;
    assert_eq!(problems(&sandbox, "").await.1, [""; 0]);

    sandbox.publish("a", "{}").await;
    let has_aged = "SELECT now() - recorded_at > '2 s' FROM outboxd.events";
    sandbox.wait_for(has_aged, "t").await;
    let found = problems(&sandbox, " --long-transaction 2s")
        .await
        .1
        .join("\n");
    assert_has(&found, "warn | replication | the standby");

    sandbox
        .administer("SELECT pg_create_physical_replication_slot('left_over', true)")
        .await;
    let told = [
        "left_over, which nobody reads",
        "pg_drop_replication_slot('left_over')",
    ];
    assert_only_problem(&sandbox, " --long-transaction 1h", 0, &told).await;
}
