//! A declared type decides what its events are, and changes only in ways that its producers and
//! consumers survive.

use outboxd::{NewEvent, publish};
use serde_json::{Value, json};

use crate::support::{Sandbox, Smtp, assert_has, assert_lacks, repository};

const ORDER: &str = "\
type: order.created
direction: inbound
aggregate_type: order
payload:
  required: [total]
  properties:
    total: {type: integer}
    lines: {type: array, items: {properties: {sku: {type: string, minLength: 2}}}}
";

fn sql(arguments: &str) -> String {
    format!("SELECT outboxd.publish({arguments})")
}

#[tokio::test]
async fn a_declared_type_sets_tier_direction_and_pool_whatever_the_caller_passes() {
    let sandbox =
        Sandbox::with_types("subscriptions: [{name: all, events: '*', task: t}]", ORDER).await;
    sandbox.write(
        "events/login.yml",
        "{type: user.login, tier: audit, version: 3}",
    );
    assert_has(&sandbox.run("apply").await.ok(), "+ event type user.login");
    assert_has(&sandbox.run("apply").await.ok(), "Nothing to change");
    sandbox
        .execute(&sql(
            r#"'order.created', NULL, '1', '{"total": 1}', tier => 'audit', direction => 'junk'"#,
        ))
        .await;
    sandbox
        .run("publish user.login user 1 --direction outbound")
        .await
        .ok();
    let events = "SELECT aggregate_type, tier, direction, pool, event_version
                  FROM outboxd.events
                  ORDER BY event_id";
    assert_eq!(
        sandbox.text(events).await,
        "order|domain|inbound|events_inbound|1\nuser|audit|||3"
    );
    assert_eq!(
        sandbox.dispatches("event_id, pool").await,
        "1|events_inbound"
    );
}

#[tokio::test]
async fn sql_checks_the_required_fields_and_the_cli_and_the_library_the_whole_schema() {
    let sandbox = Sandbox::with_types("", ORDER).await;
    let message = sandbox
        .refusal(&sql("'order.created', 'order', '1', '{}'"))
        .await;
    assert_has(&message, "OB011 invalid_payload: payload.total: required");
    let many = r#"SELECT outboxd.publish_many(
                      '[{"event_type": "order.created", "aggregate_id": 1, "payload": {}}]')"#;
    assert_has(&sandbox.refusal(many).await, "events[0]: payload.total");

    let wrong = json!({"total": "hunter2", "lines": [{"sku": "ok"}, {"sku": "x"}]});
    let line = |payload: &Value| {
        json!({
            "event_type": "order.created",
            "aggregate_id": 1,
            "payload": payload,
        })
    };
    sandbox.write(
        "events.jsonl",
        format!("{}\n{}", line(&json!({"total": 1})), line(&wrong)),
    );
    let publisher = sandbox.role("publisher").await;
    let by_cli = sandbox
        .run_at(&publisher, "publish events.jsonl")
        .await
        .failed(1);
    assert_has(&by_cli, "line 2: invalid_payload: ");

    let pool = sqlx::PgPool::connect(&publisher).await.unwrap();
    let mut transaction = pool.begin().await.unwrap();
    let by_library = publish(
        &mut transaction,
        NewEvent::new("order.created", "order", 1, &wrong),
    )
    .await
    .unwrap_err();
    assert_eq!(
        by_library.as_database_error().unwrap().code().unwrap(),
        "OB011"
    );
    for refusal in [by_cli, by_library.to_string()] {
        assert_has(&refusal, "payload.lines[1].sku: it is shorter than 2");
        assert_has(&refusal, r#"payload.total: it is not of type "integer""#);
        assert_lacks(&refusal, "hunter2");
    }

    // The library has cached the old schema, and the refusal has not aborted its transaction.
    sandbox.write(
        "events/types.yaml",
        ORDER.replace("minLength: 2", "minLength: 1"),
    );
    sandbox.run("apply").await.ok();
    let short = json!({"total": 1, "lines": [{"sku": "x"}]});
    publish(
        &mut transaction,
        NewEvent::new("order.created", "order", 1, short),
    )
    .await
    .unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.events").await,
        "1"
    );
}

#[tokio::test]
async fn an_incompatible_change_needs_a_new_version_and_the_old_one_stays_valid() {
    let sandbox = Sandbox::with_types("", ORDER).await;
    let changed = ORDER.replace("total: {type: integer}", "total: {type: string}");
    sandbox.write("events/types.yaml", &changed);
    sandbox.write("events/another.yaml", "type: a.first");
    for arguments in ["apply --dry-run", "apply", "run --setup"] {
        let refusal = sandbox.run(arguments).await.failed(2);
        assert_has(
            &refusal,
            "events/types.yaml:5:3: this is an incompatible change to version 1 of order.created",
        );
        assert_has(
            &refusal,
            "the `type` of payload.total has changed. Make it `version: 2`",
        );
    }
    let query = "SELECT count(*) FROM outboxd.event_types";
    assert_eq!(sandbox.text(query).await, "1");

    let keyed = r#"publish order.created order 2 {"total":1} --idempotency-key k"#;
    sandbox.run(keyed).await.ok();
    sandbox.write(
        "events/types.yaml",
        ORDER.replace("aggregate_type: order", "aggregate_type: sale"),
    );
    let stderr = sandbox.run("apply").await.failed(2);
    assert_has(&stderr, "is published with the aggregate_type `order`");
    // The application's previous release has files without the new field, and must still start.
    sandbox.write("events/types.yaml", format!("{ORDER}    note: {{}}"));
    sandbox.run("apply").await.ok();
    sandbox.write("events/types.yaml", ORDER);
    let stderr = sandbox.run("apply").await.failed(2);
    assert_has(&stderr, "payload.note is gone");
    sandbox.start("run --setup").says("is running").await;

    sandbox.write("events/types.yaml", format!("{changed}version: 2"));
    sandbox.run("apply --prune").await.ok();
    for (payload, version) in [(r#"{"total":1}"#, "1"), (r#"{"total":"1"}"#, "2")] {
        sandbox.publish("order.created", payload).await;
        sandbox
            .run(&format!("publish order.created order 1 {payload}"))
            .await
            .ok();
        sandbox
            .run(&format!(
                "publish order.created order 1 {payload} --event-version {version}"
            ))
            .await
            .ok();
    }
    let query = "SELECT string_agg(event_version::text, '' ORDER BY event_id) FROM outboxd.events";
    assert_eq!(sandbox.text(query).await, "1111222");
    let stderr = sandbox
        .run(r#"publish order.created order 1 {"total":1} --event-version 2"#)
        .await
        .failed(1);
    assert_has(&stderr, "version 2)");

    sandbox.write(
        "events/types.yaml",
        "{type: order.created, version: 3, min_version: 2, direction: outbound}",
    );
    sandbox.run("apply").await.ok();
    assert_has(&sandbox.run(keyed).await.ok(), "Published event 1.");
    let stderr = sandbox
        .run(&format!("{keyed}2 --event-version 1"))
        .await
        .failed(1);
    assert_has(&stderr, "below its min_version");

    sandbox.write("events/types.yaml", "");
    let output = sandbox.run("apply").await.ok();
    assert_has(
        &output,
        "event type order.created is not in the configuration",
    );
    let output = sandbox.run("apply --prune").await.ok();
    assert_has(&output, "- event type order.created");
    sandbox.publish("order.created", "{}").await;
}

#[tokio::test]
async fn the_rules_for_applications_do_not_stop_outboxds_own_events() {
    let smtp = Smtp::start("implicit", &[]).await;
    let config = smtp.config("events: true")
        + "ledger: {require_declared: true, require_tenant: true, forbidden_keys: [recipients]}\n\
           subscriptions: [{name: mail, events: tick, \
                            email: {to: a@example.com, subject: s, text: t}}]";
    let sandbox =
        Sandbox::with_types(&config, "{type: tick, schedule: {every: 1h, align: false}}").await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT event_type FROM outboxd.events ORDER BY event_id",
            "tick\nemail.sent",
        )
        .await;
}

#[tokio::test]
async fn check_names_each_mistake_with_its_file_and_line() {
    let sandbox = Sandbox::empty().await;
    let example = format!(
        "codegen rust --config {}",
        repository("config/examples/shop.yaml").display()
    );
    assert_has(&sandbox.run(&example).await.ok(), "pub struct ReconcileDue");
    sandbox.write(
        "outboxd.yaml",
        "subscriptions: [{name: s, events: [a.*, audited], task: t}]",
    );
    let cases = [
        (
            "{type: audited, tier: audit}",
            "outboxd.yaml:1:41: subscriptions[0].events[1]: `audited` is refused: it is an audit event",
        ),
        (
            "type: a\ntier: audit\nschedule: {every: 1h}",
            "a.yaml:3:1: schedule: an audit event is never dispatched",
        ),
        (
            "{type: a, tier: audit, direction: change}",
            "an audit event has no direction",
        ),
        ("direction: change", "`type` is missing"),
        (
            "[{type: a}, {type: a}]",
            "version 1 of a is already declared, at events/a.yaml:1:",
        ),
        (
            "[{type: a}, {type: a, version: 2, direction: inbound}]",
            "the same tier, direction",
        ),
        (
            "type: a\npayload:\n  properties:\n    id: {type: strnig}",
            "a.yaml:4:16: payload.properties.id.type: not a valid JSON Schema",
        ),
        (
            "{type: a, payload: {properties: {id: string}}}",
            "write it as {type: ...}",
        ),
        (
            "{type: a, payload: {requird: [id]}}",
            "did you mean `required`?",
        ),
        (
            "{type: a, payload: {properties: {at: {format: datetime}}}}",
            "did you mean `date-time`?",
        ),
        (
            "{type: a, payload: {required: [id], additionalProperties: false}}",
            "nothing can fit",
        ),
        (
            "{type: a, schedule: {cron: '*/90 * * * *'}}",
            "cannot pass 60",
        ),
        ("{type: a, payload: {type: array}}", "must be object"),
        (
            "{type: a, payload: {$ref: 'other.json'}}",
            "can only point within this schema",
        ),
        ("{type: a, schedule: {every: 5}}", "it has no unit"),
        ("{type: a, schedule: {every: 0s}}", "from 100ms"),
        ("{type: a, schedule: {}}", "expected `every`"),
        (
            "{type: a, schedule: {every: 1h, cron: '* * * * *'}}",
            "not both",
        ),
        (
            "{type: a, schedule: {cron: '61 * * * *'}}",
            "expected MINUTE HOUR",
        ),
        (
            "{type: a, schedule: {cron: '0 0 31 2 *'}}",
            "no day ever matches",
        ),
        (
            "{type: a, schedule: {cron: '0 0 * * *', timezone: Mars/Base}}",
            "time zone database",
        ),
        (
            "{type: a, payload: {required: [id]}, schedule: {every: 1h}}",
            "payload.id: required",
        ),
    ];
    for (text, expected) in cases {
        sandbox.write("events/a.yaml", text);
        assert_has(&sandbox.run("check").await.failed(2), expected);
    }
}
