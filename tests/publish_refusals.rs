//! An event with a bad argument is refused with its cause, and nothing is added.

use crate::publishing::{event, many};
use crate::support::{Sandbox, assert_has};

#[tokio::test]
async fn a_bad_argument_is_refused_by_name() {
    let sandbox = Sandbox::new("").await;
    let cases = [
        (
            "'', 't', '1', '{}'",
            "OB001 invalid_argument: event_type is missing or empty",
        ),
        (
            "NULL, 't', '1', '{}'",
            "OB001 invalid_argument: event_type is missing or empty",
        ),
        (
            "E'a\\nb', 't', '1', '{}'",
            "OB001 invalid_argument: event_type cannot hold",
        ),
        (
            "'a', ' ', '1', '{}'",
            "OB001 invalid_argument: aggregate_type",
        ),
        (
            "'a', 't', repeat('x', 1025), '{}'",
            "OB001 invalid_argument: aggregate_id is over",
        ),
        (
            "'a', 't', '1', '[]'",
            "OB001 invalid_argument: payload must be a JSON object; it is a JSON array",
        ),
        (
            "'a', 't', '1', NULL",
            "OB001 invalid_argument: payload must be a JSON object; it is missing",
        ),
        (
            "'a', 't', '1', jsonb_build_object('x', repeat('x', 4194296))",
            "OB002 payload_too_large: payload is 4194305 bytes",
        ),
        (
            "'a', 't', '1', '{}', expected_seq => 3",
            "OB003 wrong_expected_seq: expected_seq is 3, but",
        ),
        (
            "'a', 't', '1', '{}', tenant_id => ''",
            "OB001 invalid_argument: tenant_id",
        ),
        (
            "'a', 't', '1', '{}', uid => 'nope'",
            "OB001 invalid_argument: uid must be a UUID or a ULID",
        ),
        (
            "'a', 't', '1', '{}', tier => 'gold'",
            "OB001 invalid_argument: tier",
        ),
        (
            "'a', 't', '1', '{}', direction => 'up'",
            "OB001 invalid_argument: direction",
        ),
        (
            "'a', 't', '1', '{}', tier => 'audit', direction => 'change'",
            "OB001 invalid_argument: direction must be left out",
        ),
        (
            "'a', 't', '1', '{}', event_version => 0",
            "OB001 invalid_argument: event_version",
        ),
        (
            "'a', 't', '1', '{}', metadata => '1'",
            "OB001 invalid_argument: metadata",
        ),
        (
            "'a', 't', '1', '{}', occurred_at => 'infinity'",
            "OB001 invalid_argument: occurred_at",
        ),
    ];
    for (arguments, expected) in cases {
        let refusal = sandbox
            .refusal(&format!("SELECT outboxd.publish({arguments})"))
            .await;
        assert_has(&refusal, expected);
    }
    sandbox
        .execute(
            "SELECT outboxd.publish('a', 't', '1', jsonb_build_object('x', repeat('x', 4194295)))",
        )
        .await;
    let query = "SELECT octet_length(payload::text) FROM outboxd.events";
    assert_eq!(sandbox.text(query).await, "4194304");
}

#[tokio::test]
async fn a_bad_element_is_refused_by_index_and_nothing_is_added() {
    let sandbox = Sandbox::new("").await;
    let cases = [
        ("7".to_owned(), "events[1]: an event must be a JSON object"),
        (
            event("1", r#", "tenant": "a""#),
            r#"events[1]: "tenant" is no argument"#,
        ),
        (
            event("1", r#", "tenant_id": {}"#),
            "events[1]: tenant_id must be a string",
        ),
        (
            event("1", r#", "event_version": 1.5"#),
            "events[1]: event_version must be a whole number",
        ),
        (
            event("1", r#", "event_version": 3000000000"#),
            "events[1]: event_version is too large",
        ),
        (event("1", r#", "occurred_at": "01/02/2024""#), "ambiguous"),
        (
            event("1", r#", "occurred_at": "2024-02-30T00:00:00Z""#),
            "events[1]: occurred_at is no real date",
        ),
        (
            event("1", r#", "expected_seq": 0"#),
            "OB003 wrong_expected_seq: events[1]: expected_seq is 0",
        ),
    ];
    for (bad, expected) in cases {
        let refusal = sandbox
            .refusal(&many(&format!("{}, {bad}", event("1", ""))))
            .await;
        assert_has(&refusal, expected);
    }
    let refusal = sandbox.refusal("SELECT outboxd.publish_many('{}')").await;
    assert_has(&refusal, "events must be a JSON array");
    assert_eq!(sandbox.text(&many("")).await, "");
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.events").await,
        "0"
    );
}
