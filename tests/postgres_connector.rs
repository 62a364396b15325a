//! A table in another database follows the newest event of each key.

use nix::sys::signal::Signal;

use crate::brokers::connector;
use crate::support::cluster::Cluster;
use crate::support::{CuttingProxy, Pooler, Sandbox, assert_has};

async fn start(target: &Sandbox, table: &str, keys: &str) -> Sandbox {
    target.execute(table).await;
    Sandbox::new(&connector(
        &format!("kind: postgres, url: '{}', {keys}", target.url),
        "",
    ))
    .await
}

#[tokio::test]
async fn an_older_event_never_overwrites_a_newer_one() {
    for (column, keys) in [("", ""), (", v bigint", ", version_column: v")] {
        let target = Sandbox::empty().await;
        let table = format!(
            r#"CREATE SCHEMA "My Schema";
               CREATE TABLE "My Schema"."a""; b" (
                   key numeric, "Version" text, "x""y" numeric,
                   PRIMARY KEY (key, "Version"){column})"#
        );
        let sandbox = start(
            &target,
            &table,
            &format!(r#"table: 'My Schema.a"; b', key: [key, Version]{keys}"#),
        )
        .await;
        for (key, amount) in [
            ("1.0", "1"),
            ("1", "2"),
            ("\"1\"", "12345678901234567890.10"),
            ("2", "4"),
        ] {
            sandbox
                .publish(
                    "order.changed",
                    &format!(r#"{{"key": {key}, "Version": "');--", "x\"y": {amount}}}"#),
                )
                .await;
        }
        sandbox
            .execute(
                "UPDATE outboxd.dispatch_queue SET next_attempt_at = now() + '1h' WHERE id = 1",
            )
            .await;
        let _worker = sandbox.worker().await;
        sandbox
            .wait_for_dispatches("status", "queued\nsent\nsent\nsent")
            .await;
        sandbox.run("dispatches retry 1").await.ok();
        sandbox.wait_until_all_sent().await;
        let rows = target
            .text(r#"SELECT key, "Version", "x""y" FROM "My Schema"."a""; b" ORDER BY key"#)
            .await;
        assert_eq!(rows, "1|');--|12345678901234567890.10\n2|');--|4");
        let has_own_table = target
            .text(r#"SELECT to_regclass('"My Schema".outboxd_versions') IS NOT NULL"#)
            .await;
        assert_eq!(has_own_table == "t", keys.is_empty());
    }
}

#[tokio::test]
async fn a_value_that_does_not_fit_fails_alone_naming_its_field_until_the_table_is_fixed() {
    let target = Sandbox::empty().await;
    let table = "CREATE TABLE t (
                     id int PRIMARY KEY, code varchar(3), n int NOT NULL DEFAULT 0,
                     tags text[], more jsonb)";
    let sandbox = start(&target, table, "table: t, key: id").await;
    for payload in [
        r#"{"id": 1, "code": "ok", "tags": ["a"], "more": {"a": 1}}"#,
        r#"{"id": 2, "code": "far too long"}"#,
        r#"{"id": 3, "n": 1.5}"#,
        r#"{"id": 4, "n": null}"#,
        r#"{"id": 5, "colour": "red"}"#,
        r#"{"code": "no"}"#,
        r#"{"id": 1, "n": 7}"#,
    ] {
        sandbox.publish("order.changed", payload).await;
    }
    let _worker = sandbox.worker().await;
    let expected = [
        "sent|",
        "dead|the field `code` does not fit its column, of type character varying(3)",
        "dead|the field `n` does not fit its column, of type integer",
        "dead|the field `n` is missing or null, and its column is NOT NULL",
        "dead|the field `colour` has no column in t",
        "dead|the field `id`, which is in the key, is missing or null",
        "sent|",
    ];
    sandbox
        .wait_for_dispatches("status, last_error", &expected.join("\n"))
        .await;
    assert_eq!(
        target.text("SELECT * FROM t").await,
        r#"1|ok|7|{a}|{"a": 1}"#
    );

    target
        .execute(
            "ALTER TABLE t ALTER code TYPE text, ALTER n TYPE numeric,
                 ALTER n DROP NOT NULL, ADD colour text",
        )
        .await;
    sandbox.run("dispatches retry 2 3 4 5").await.ok();
    target.wait_for("SELECT count(*) FROM t", "5").await;
}

#[tokio::test]
async fn a_wrong_login_or_a_missing_table_keeps_the_backlog_and_a_locked_row_waits_alone() {
    let target = Sandbox::empty().await;
    let pooler = Pooler::start("transaction", &target.name).await;
    let keys = format!(
        "kind: postgres, url: '${{TARGET:-{}}}', table: t, key: n",
        pooler.url(&target.name, &target.name)
    );
    let sandbox = Sandbox::new(&connector(&keys, "")).await;
    sandbox.publish_orders(1).await;
    let stranger = sandbox
        .worker_with([("TARGET", target.url.replacen(&target.name, "stranger", 1))])
        .await;
    sandbox
        .wait_for_dispatches("last_error LIKE '%stranger%'", "t")
        .await;
    stranger.end(Signal::SIGTERM).await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            "status, attempts, last_error LIKE '%relation%'",
            "queued|0|t",
        )
        .await;
    target.execute("CREATE TABLE t (n int PRIMARY KEY)").await;
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;

    let mut holder = target.connection().await;
    sqlx::raw_sql("BEGIN; INSERT INTO t VALUES (3)")
        .execute(&mut holder)
        .await
        .unwrap();
    sandbox.publish_orders(5).await;
    sandbox
        .wait_for(
            "SELECT id, last_error IS NULL FROM outboxd.outbox_dispatches WHERE status <> 'sent'",
            "4|f",
        )
        .await;
    assert_has(&sandbox.dispatches("last_error").await, "lock timeout");
    drop(holder);
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn nothing_is_lost_when_a_second_server_is_cut_off() {
    let cluster = Cluster::start();
    let target = Sandbox::empty_on(&cluster).await;
    let proxy = CuttingProxy::to(cluster.port).await;
    target
        .execute("CREATE TABLE t (n int PRIMARY KEY, kind text)")
        .await;
    let url = target
        .url
        .replace(&format!(":{}/", cluster.port), &format!(":{}/", proxy.port));
    let map = "map: {n: '{{ payload.n }}', kind: '{{ event.event_type }}'}";
    let sandbox = Sandbox::new(&connector(
        &format!("kind: postgres, url: '{url}', table: t, key: [n]"),
        map,
    ))
    .await;
    proxy.drain_through_cuts(&sandbox, 1000, 25_000).await;
    assert_eq!(
        target.text("SELECT count(*), min(kind) FROM t").await,
        "1000|order.created"
    );
}

#[tokio::test]
async fn an_event_may_change_some_columns_of_a_row_whose_others_are_required() {
    for keys in ["", ", version_column: v"] {
        let target = Sandbox::empty().await;
        let table =
            "CREATE TABLE t (id int PRIMARY KEY, total int NOT NULL, status text, v bigint)";
        let sandbox = start(&target, table, &format!("table: t, key: id{keys}")).await;
        for payload in [
            r#"{"id": 1, "total": 5}"#,
            r#"{"id": 1, "status": "old"}"#,
            r#"{"id": 1, "status": "paid"}"#,
            r#"{"id": 1}"#,
            r#"{"id": 2, "status": "paid"}"#,
        ] {
            sandbox.publish("order.changed", payload).await;
        }
        sandbox
            .execute(
                "UPDATE outboxd.dispatch_queue SET next_attempt_at = now() + '1h' WHERE id > 1",
            )
            .await;
        let _worker = sandbox.worker().await;
        for id in [1, 3, 2, 4, 5] {
            sandbox
                .execute(&format!(
                    "UPDATE outboxd.dispatch_queue SET next_attempt_at = now() WHERE id = {id};
                     NOTIFY outbox_new"
                ))
                .await;
            sandbox
                .wait_for(
                    &format!("SELECT status FROM outboxd.outbox_dispatches WHERE id = {id}"),
                    if id < 5 { "sent" } else { "dead" },
                )
                .await;
        }
        assert_eq!(
            target.text("SELECT id, total, status FROM t").await,
            "1|5|paid"
        );
    }
}

#[tokio::test]
async fn check_refuses_a_map_that_lacks_the_key() {
    let sandbox = Sandbox::empty().await;
    sandbox.write(
        "outboxd.yaml",
        connector(
            "kind: postgres, url: 'postgres://127.0.0.1:1/a', table: t, key: [id, n]",
            "map: {n: 1}",
        ),
    );
    let stderr = sandbox.run("check").await.failed(2);
    assert_has(
        &stderr,
        "map: it lacks `id`, which is in the key of connector:out",
    );
}
