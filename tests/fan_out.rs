//! Each event gets a dispatch for exactly the subscriptions that match it, and no subscription can
//! fail it.

use serde_json::{Value, json};

use crate::support::{Sandbox, assert_has, hook};

/// A sandbox with a subscription per entry (name, keys), each to a task of the same name. `top` is
/// more configuration.
async fn subscribed(top: &str, subscriptions: &[(&str, &str)]) -> Sandbox {
    let lines = subscriptions
        .iter()
        .map(|(name, keys)| format!("  - {{name: {name}, task: {name}, {keys}}}\n"));
    Sandbox::new(&format!(
        "{top}\nsubscriptions:\n{}",
        lines.collect::<String>()
    ))
    .await
}

/// The tasks that a publish with these arguments is sent to.
async fn reached(sandbox: &Sandbox, arguments: &str) -> String {
    let id = sandbox
        .text(&format!("SELECT outboxd.publish({arguments})"))
        .await;
    let tasks = "string_agg(
                     target ->> 'task_name' || CASE status WHEN 'held' THEN '(held)' ELSE '' END,
                     ' ' ORDER BY id)";
    sandbox
        .text(&format!(
            "SELECT {tasks} FROM outboxd.outbox_dispatches WHERE event_id = {id}"
        ))
        .await
}

#[tokio::test]
async fn globs_match_any_characters_and_nothing_else_is_special() {
    let subscriptions = [
        ("prefix", "events: order.*"),
        ("exact", "events: order.created"),
        ("suffix", "events: '*.created'"),
        ("twice", "events: [order.cr*, 'ord*']"),
        ("literal", r"events: ['a_b%', 'c\*']"),
        ("off", "events: '*', enabled: false"),
    ];
    let sandbox = subscribed("", &subscriptions).await;
    let cases = [
        ("order.created", "prefix exact suffix twice"),
        ("order.line.added", "prefix twice"),
        ("order", "twice"),
        ("Order.created", "suffix"),
        ("orderXcreated", "twice"),
        ("a_b%", "literal"),
        ("aXbY", ""),
        (r"c\d", "literal"),
    ];
    for (event_type, expected) in cases {
        assert_eq!(
            reached(&sandbox, &format!("'{event_type}', 't', '1', '{{}}'")).await,
            expected,
            "{event_type}"
        );
    }
}

#[tokio::test]
async fn a_tenants_subscription_gets_that_tenants_events_alone() {
    let sandbox = subscribed(
        "",
        &[
            ("all", "events: '*'"),
            ("acme", "events: '*', tenant: acme"),
        ],
    )
    .await;
    for (tenant, expected) in [("'acme'", "all acme"), ("'other'", "all"), ("NULL", "all")] {
        assert_eq!(
            reached(
                &sandbox,
                &format!("'a', 't', '1', '{{}}', tenant_id => {tenant}")
            )
            .await,
            expected
        );
    }
}

#[tokio::test]
async fn filters_choose_by_payload_and_never_fail_a_publish() {
    let subscriptions = [
        ("big", "events: '*', filter: '$.total > 1000'"),
        ("bulk", "events: '*', filter: '$.items[*] ? (@.qty > 9)'"),
        ("ratio", "events: '*', filter: 'strict 100 / $.total < 1'"),
        (
            "dated",
            r#"events: '*', filter: '$.at.datetime() > "2020-01-01T00:00:00+00:00".datetime()'"#,
        ),
    ];
    let sandbox = subscribed("", &subscriptions).await;
    let cases = [
        (
            r#"{"total": 1200, "items": [{"qty": 1}, {"qty": 10}]}"#,
            "big bulk ratio",
        ),
        (r#"{"total": 0, "items": 3}"#, ""),
        (r#"{"total": "many", "at": "soon"}"#, ""),
        (r#"{"at": "2021-01-01"}"#, "dated"),
        ("{}", ""),
    ];
    for (payload, expected) in cases {
        assert_eq!(
            reached(&sandbox, &format!("'a', 't', '1', '{payload}'")).await,
            expected,
            "{payload}"
        );
    }
}

#[tokio::test]
async fn a_filter_that_cannot_be_judged_holds_its_dispatch() {
    let sandbox = subscribed("", &[("odd", "events: '*'"), ("all", "events: '*'")]).await;
    // Errors that even silent mode raises, such as this missing variable, are refused by `apply`
    // where it can tell.
    sandbox
        .execute("UPDATE outboxd.subscriptions SET filter = '$.a == $unknown' WHERE name = 'odd'")
        .await;
    assert_eq!(
        reached(&sandbox, r#"'a', 't', '1', '{"a": 1}'"#).await,
        "odd(held) all"
    );
    let errors = sandbox.dispatches("last_error").await;
    assert_has(&errors, "the filter could not be evaluated");
}

#[tokio::test]
async fn past_max_fanout_the_newest_subscriptions_are_held() {
    let all = "events: '*'";
    let sandbox = subscribed(
        "max_fanout: 2",
        &[
            ("z", all),
            ("never", "events: '*', filter: '$.x == 1'"),
            ("m", all),
            ("a", all),
        ],
    )
    .await;
    assert_eq!(
        reached(&sandbox, "'a', 't', '1', '{}'").await,
        "z m a(held)"
    );
    sandbox.publish_orders(2).await;
    let query = "SELECT count(*), min(destination)
                 FROM outboxd.outbox_dispatches
                 WHERE status = 'held'";
    assert_eq!(sandbox.text(query).await, "3|task:a");
}

#[tokio::test]
async fn the_pool_follows_the_subscription_then_the_kind_then_the_event() {
    let more = concat!(
        "  - {name: t, events: '*', task: t}\n",
        "  - {name: d, events: '*', task: d, direction: change}\n",
        "  - {name: p, events: '*', webhook: hook, pool: bulk}\n",
        "pools: {bulk: {concurrency: 2}}",
    );
    let sandbox = Sandbox::new(&(hook("http://127.0.0.1:1", "", "") + more)).await;
    sandbox
        .execute("SELECT outboxd.publish('order.in', 't', '1', '{}', direction => 'Inbound')")
        .await;
    assert_eq!(
        sandbox.dispatches("pool").await,
        "events_outbound\nevents_inbound\nevents_change\nbulk"
    );
}

#[tokio::test]
async fn an_audit_event_is_never_dispatched() {
    let sandbox = subscribed("", &[("all", "events: '*'")]).await;
    assert_eq!(
        reached(&sandbox, "'login', 't', '1', '{}', tier => 'audit'").await,
        ""
    );
    let query = "SELECT tier, direction, pool FROM outboxd.events";
    assert_eq!(sandbox.text(query).await, "audit||");
    let insert = r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                    VALUES (1, 'task', '{"task_name": "x"}')"#;
    assert_has(&sandbox.refusal(insert).await, "OB007 audit_event");
}

#[tokio::test]
async fn max_attempts_comes_from_the_row_the_subscription_the_endpoint_or_the_top() {
    let more = concat!(
        "  - {name: own, events: '*', webhook: hook, retry: {max_attempts: 2}}\n",
        "  - {name: t, events: '*', task: t}\n",
        "retry: {max_attempts: 7}",
    );
    let sandbox =
        Sandbox::new(&(hook("http://127.0.0.1:1", "retry: {max_attempts: 5}", "") + more)).await;
    sandbox.publish("order.created", "{}").await;
    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (
                   event_id, dispatch_type, target, max_attempts)
               VALUES (1, 'webhook_delivery', '{"endpoint": "hook"}', 1),
                   (1, 'webhook_delivery', '{"endpoint": "hook"}', NULL),
                   (1, 'flow_run', '{"flow": "f"}', NULL)"#,
        )
        .await;
    assert_eq!(sandbox.dispatches("max_attempts").await, "5\n2\n7\n1\n5\n7");
}

#[tokio::test]
async fn a_malformed_dispatch_is_refused_at_insert() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish("order.created", "{}").await;
    let deep = format!(
        r#"1, 'task', '{{"task_name": "x", "y": {}1{}}}'"#,
        "[".repeat(200),
        "]".repeat(200)
    );
    let cases = [
        (
            "",
            r#"2, 'task', '{"task_name": "x"}'"#,
            "event_id 2 is not in",
        ),
        ("", "1, 'pigeon', '{}'", "dispatch_type must be"),
        (
            "",
            r#"1, 'webhook_delivery', '{"url": "x"}'"#,
            r#"must be {"endpoint": NAME}"#,
        ),
        (
            "",
            r#"1, 'webhook_delivery', '{"endpoint": 7}'"#,
            r#"must be {"endpoint": NAME}"#,
        ),
        (
            "",
            r#"1, 'webhook_delivery', '["endpoint"]'"#,
            r#"must be {"endpoint": NAME}"#,
        ),
        (
            "",
            "1, 'webhook_delivery', NULL",
            r#"must be {"endpoint": NAME}"#,
        ),
        ("", &deep, "nested more than 32 deep"),
        (
            ", status",
            r#"1, 'task', '{"task_name": "x"}', 'sent'"#,
            "may set only",
        ),
        (
            ", max_attempts",
            r#"1, 'task', '{"task_name": "x"}', 0"#,
            "max_attempts must be",
        ),
        (
            ", next_attempt_at",
            r#"1, 'task', '{"task_name": "x"}', 'infinity'"#,
            "next_attempt_at must be",
        ),
    ];
    for (column, values, expected) in cases {
        let insert = format!(
            "INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target{column})
             VALUES ({values})"
        );
        let refusal = sandbox.refusal(&insert).await;
        assert!(refusal.starts_with("OB006 invalid_dispatch: "), "{refusal}");
        assert!(refusal.contains(expected), "{refusal}");
    }
    for change in [
        "UPDATE outboxd.outbox_dispatches SET status = 'sent'",
        "DELETE FROM outboxd.outbox_dispatches",
    ] {
        assert_has(&sandbox.refusal(change).await, "55000");
    }
}

#[tokio::test]
async fn random_globs_match_as_they_do_in_a_regular_expression() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = |alphabet: &str| -> String {
        (0..random.usize(1..7))
            .map(|_| alphabet.as_bytes()[random.usize(..alphabet.len())] as char)
            .collect()
    };
    let subscription =
        |n| json!({"name": format!("s{n}"), "events": text(r"aaa...**%_\"), "task": "t"});
    let config =
        json!({"max_fanout": 1000, "subscriptions": Vec::from_iter((0..400).map(subscription))});
    let sandbox = Sandbox::new(&config.to_string()).await;
    let event = |_| {
        json!({
            "event_type": text(r"aaa...%_\"),
            "aggregate_type": "a",
            "aggregate_id": 1,
            "payload": {},
        })
    };
    sandbox
        .execute(&format!(
            "SELECT outboxd.publish_many('{}')",
            (0..400).map(event).collect::<Value>()
        ))
        .await;

    let expected = r"SELECT e.event_id, s.id
                     FROM outboxd.events e, outboxd.event_subscriptions s
                     WHERE e.event_type ~ (
                         '^' || replace(
                             regexp_replace(s.events[1], '[.\\]', '\\\&', 'g'), '*', '.*') || '$')
                     ORDER BY 1, 2";
    let queued = sandbox
        .text("SELECT event_id, subscription_id FROM outboxd.outbox_dispatches ORDER BY 1, 2")
        .await;
    assert!(queued.lines().count() > 1000);
    assert_eq!(queued, sandbox.text(expected).await);
}

#[tokio::test]
async fn a_publish_reads_no_subscription_that_only_starts_as_its_type_does() {
    let subscription = |n| {
        json!({
            "name": format!("s{n}"),
            "events": format!("order.k{n}.*"),
            "task": format!("t{n}"),
        })
    };
    let sandbox = Sandbox::new(
        &json!({"subscriptions": Vec::from_iter((0..500).map(subscription))}).to_string(),
    )
    .await;
    let read = "SELECT pg_stat_get_xact_tuples_fetched('outboxd.subscriptions_pkey'::regclass);";
    let counts = sandbox
        .text(&format!(
            "{read} SELECT outboxd.publish('order.k7.paid', 'a', '1', '{{}}'); {read}"
        ))
        .await;
    let counts = Vec::from_iter(counts.lines().map(|line| line.parse::<i64>().unwrap()));
    assert_eq!(counts[2] - counts[0], 1);
    assert_eq!(sandbox.dispatches("destination").await, "task:t7");
}
