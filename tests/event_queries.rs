//! Events are found by every filter, at a cost that does not grow with the ledger.

use serde_json::Value;

use crate::support::{Sandbox, assert_has};

/// The ids of a list of events, with spaces between.
fn ids(rows: &Value) -> String {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row["event_id"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

#[tokio::test]
async fn events_are_listed_by_type_tenant_time_and_correlation() {
    let sandbox = Sandbox::new("").await;
    for arguments in [
        "order.created order 1 --tenant acme",
        "order_x user 1 --correlation-id c",
        "order.paid order 1 --correlation-id c",
    ] {
        sandbox.run(&format!("publish {arguments}")).await.ok();
    }
    let reader = sandbox.role("reader").await;
    let list = async |arguments: &str| {
        sandbox
            .run_at(&reader, &format!("events {arguments} --json"))
            .await
            .json()
    };
    let second = list("show 2").await["recorded_at"]
        .as_str()
        .unwrap()
        .to_owned();
    for (arguments, expected) in [
        ("list", "3 2 1"),
        ("--type order.*", "3 1"),
        ("--type *_x", "2"),
        ("--tenant acme", "1"),
        ("--correlation-id c --before 3", "2"),
        (&format!("--since {second}"), "3 2"),
        (&format!("--until {second}"), "1"),
        ("--since 1h --until 2000-01-01", ""),
        ("timeline order 1", "1 3"),
        ("timeline order 1 --after 1", "3"),
    ] {
        assert_eq!(ids(&list(arguments).await), expected, "{arguments}");
    }
    let third = list("show 3").await;
    let by_uid = list(&format!("show {}", third["uid"].as_str().unwrap())).await;
    assert_eq!(by_uid["event_id"], "3");
    let stderr = sandbox.run("events --limit 2").await.stderr;
    assert_has(&stderr, "add --before 2");
    let stderr = sandbox
        .run("events --since 2026-01-31T09:30:00")
        .await
        .failed(2);
    assert_has(&stderr, "with its offset");
    let stderr = sandbox.run("events show 9").await.failed(1);
    assert_has(&stderr, "there is no event 9");
}

#[tokio::test]
async fn a_tree_has_causes_effects_and_dispatches_and_no_circle() {
    let sandbox = Sandbox::new("subscriptions: [{name: s, events: c, task: t}]").await;
    for (event_type, cause) in [
        ("a", "4"),
        ("b", "1"),
        ("c", "1"),
        ("d", "2"),
        ("alone", "5"),
    ] {
        sandbox
            .run(&format!("publish {event_type} x 1 --causation-id {cause}"))
            .await
            .ok();
    }
    let tree = sandbox
        .run_at(&sandbox.role("reader").await, "events tree 2")
        .await
        .ok();
    let lines: Vec<&str> = tree
        .lines()
        .map(|line| line.split(" x/1").next().unwrap())
        .collect();
    assert_eq!(
        lines,
        [
            "event 1 a",
            "  event 2 b",
            "    event 4 d",
            "  event 3 c",
            "    - dispatch 1 to task:t by s, queued"
        ]
    );
    assert_eq!(
        ids(&sandbox.run("events tree 5 --json").await.json()["events"]),
        "5"
    );

    sandbox
        .execute(
            "SELECT outboxd.publish('e', 'x', '1', '{}', causation_id => 1)
             FROM generate_series(1, 600)",
        )
        .await;
    let wide = sandbox.run("events tree 2 --json").await.json();
    assert_eq!(wide["events"].as_array().unwrap().len(), 500);
    assert_eq!(wide["is_cut"], true);
    assert!(ids(&wide["events"]).starts_with("1 2 4 3"));
}

#[tokio::test]
async fn every_way_through_the_indexes_gives_what_a_plain_query_does_and_reads_few_rows() {
    let sandbox = Sandbox::new("").await;
    // Each value is common in one stretch and absent elsewhere, which is what misleads a planner.
    let event_type = "CASE
                      WHEN n % 997 = 0 THEN 'rare.' || n % 3
                      WHEN n BETWEEN 9000 AND 11000 THEN 'burst.a'
                      ELSE 'common'
                      END";
    sandbox
        .publish_series(
            20_000,
            event_type,
            "CASE WHEN n % 2 = 0 THEN 0 ELSE n END",
            "CASE WHEN n BETWEEN 9000 AND 11000 THEN 't' END",
        )
        .await;
    sandbox.execute("ANALYZE outboxd.events").await;
    let mut db = sandbox.db.begin().await.unwrap();
    let mut value = async |sql: String| -> Option<String> {
        sqlx::query_scalar(sqlx::AssertSqlSafe(format!("SELECT ({sql})::text")))
            .fetch_one(&mut *db)
            .await
            .unwrap()
    };
    let touched = "SELECT sum(pg_stat_get_xact_tuples_returned(oid))
                   FROM pg_class
                   WHERE relname LIKE 'events%'";
    for (filter, plain) in [
        ("'rare.*', NULL, NULL, NULL", "event_type LIKE 'rare.%'"),
        ("'burst.a', NULL, NULL, NULL", "event_type = 'burst.a'"),
        ("'*r*.*', NULL, NULL, NULL", "event_type LIKE '%r%.%'"),
        ("'none', NULL, NULL, NULL", "false"),
        ("NULL, 't', NULL, NULL", "tenant_id = 't'"),
        ("NULL, NULL, 'order', '0'", "aggregate_id = '0'"),
        ("NULL, NULL, 'order', '15001'", "aggregate_id = '15001'"),
    ] {
        for (after, through, is_newest_first) in [
            (0, 20_000, false),
            (0, 20_000, true),
            (8950, 9005, false),
            (10_995, 15_001, true),
            (12_000, 19_999, false),
        ] {
            let way = if is_newest_first { "DESC" } else { "ASC" };
            let range = format!("event_id > {after} AND event_id <= {through}");
            let expected = format!(
                "ARRAY(
                     SELECT event_id
                     FROM outboxd.events
                     WHERE {range} AND {plain}
                     ORDER BY 1 {way}
                     LIMIT 10)"
            );
            let expected = value(expected).await;
            let before = value(touched.to_owned()).await.unwrap();
            let find = format!(
                "outboxd.find_event_ids({after}, {through}, 10, {is_newest_first}, {filter}, NULL)"
            );
            assert_eq!(
                value(format!("ARRAY(SELECT unnest({find}) ORDER BY 1 {way})")).await,
                expected,
                "{find}"
            );
            let rows: i64 = value(format!("({touched}) - {before}"))
                .await
                .unwrap()
                .parse()
                .unwrap();
            assert!((1..400).contains(&rows), "{find} read {rows} rows");
        }
    }
}
