use std::time::Duration;

use super::load::DEFAULTS;
use super::*;

const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

fn parsed(text: &str) -> Result<Config, String> {
    let environment = |name: &str| match name {
        "SHOP_URL" => Some("http://127.0.0.1:1".to_owned()),
        "SHOP_SECRET" | "BILLING_SECRET" | "GITHUB_SECRET" => Some(SECRET.to_owned()),
        _ => None,
    };
    parse("test.yaml", text, &environment).map_err(|error| error.to_string())
}

fn refusal(text: &str) -> String {
    parsed(text).err().expect("the configuration is refused")
}

#[test]
fn an_empty_file_gives_the_defaults() {
    let config = parsed("# nothing\n---\n").unwrap();
    assert_eq!(config.worker.lease, Duration::from_secs(30));
    assert_eq!(config.worker.poll_interval, Duration::from_secs(5));
    assert_eq!(config.worker.shutdown_grace, Duration::from_secs(25));
    assert_eq!(config.pools.values().collect::<Vec<_>>(), [&1024; 3]);
    assert_eq!(
        (config.retry.max_attempts, config.max_fanout, config.notify),
        (10, 8, true)
    );
}

#[test]
fn the_commented_examples_in_the_defaults_are_right() {
    let examples = DEFAULTS
        .replace("endpoints: {}", "endpoints:")
        .replace("email: {}", "email:")
        .replace("connectors: {}", "connectors:")
        .replace("tasks: {}", "tasks:")
        .replace("sources: {}", "sources:")
        .replace("subscriptions: []", "subscriptions:");
    let config = parsed(&examples.replace("\n#  ", "\n  ")).unwrap();
    assert_eq!(
        config.limits["webhook:billing"].concurrency,
        crate::policy::limits::Limits::default().concurrency
    );
    assert_eq!(
        (
            config.subscriptions.len(),
            config.connectors.len(),
            config.relay.unwrap().port
        ),
        (1, 5, 465)
    );
}

#[test]
fn a_mistake_in_json_has_its_own_line_and_column() {
    for (text, place) in [
        (r#"{"notfy": 1}"#, "1:2"),
        ("{\n\"notfy\": 1}", "2:1"),
        (r#"{"notify": *}"#, "1:12"),
    ] {
        assert!(
            refusal(text).contains(&format!("test.yaml:{place}:")),
            "{}",
            refusal(text)
        );
    }
}

#[test]
fn an_emoji_that_json_escapes_in_two_halves_is_read() {
    let json = r#"{"subscriptions": [{"name": "a", "events": "a", "task": "a", "tenant": "\u00e9\ud83d\ude00 \\ud83d"}]}"#;
    assert_eq!(
        parsed(json).unwrap().subscriptions[0].tenant.as_deref(),
        Some(r"é😀 \ud83d")
    );
}

#[test]
fn keys_and_keywords_ignore_case_and_anchors_merge() {
    let config = parsed(
        "x-common: &common {Task: t, Direction: INBOUND}\nWorker: {LEASE: 1h30m}\nnotify: No\n\
         subscriptions:\n  - {<<: *common, name: a, events: [a.*], map: {n: 19.90, s: '1', b: TRUE, t: no}}",
    )
    .unwrap();
    assert_eq!(
        (config.worker.lease.as_secs(), config.notify),
        (5400, false)
    );
    assert_eq!(
        config.subscriptions[0].pool.as_ref().unwrap().as_ref(),
        "events_inbound"
    );
    assert_eq!(
        config.subscriptions[0].map.as_deref(),
        Some(r#"{"n":19.90,"s":"1","b":true,"t":"no"}"#)
    );
}

#[test]
fn each_kind_of_mistake_names_its_cause() {
    let subscription = |rest: &str| format!("subscriptions:\n  - name: a\n    task: t\n    {rest}");
    let cases = [
        (
            "max_fanout: 1\nMAX_FANOUT: 2".to_owned(),
            "2:1: MAX_FANOUT: it is set twice; the first is on line 1",
        ),
        (
            "pools: {events_mine: {}}".to_owned(),
            "events_ are reserved",
        ),
        ("worker:\n\tlease: 5s".to_owned(), "not tabs"),
        ("a: 1\n---\nb: 2".to_owned(), "second YAML document"),
        ("retry: {jitter: '0,2'}".to_owned(), "comma is ambiguous"),
        (
            "worker: {lease: '${LEASE}'}".to_owned(),
            "variable LEASE is not set",
        ),
        (
            "endpoints: {a: {secret: ${S}}}".to_owned(),
            "put ${NAME} in quotes",
        ),
        (
            subscription("events: *.created"),
            "starts with * must be in quotes",
        ),
        (
            subscription("events: a\n    tenant:"),
            "tenant: a value is missing",
        ),
        (
            subscription("events: a\n    filter: null"),
            "filter: a value is missing",
        ),
        (
            subscription("events: a\n    map:"),
            "map: a value is missing",
        ),
        (
            subscription("events: a\n    map: \"a|b {{ payload.a ~ '|c' | nope(1) }}\""),
            "there is no filter `nope`",
        ),
        (
            "worker:\n  lease:\u{a0}5s\n  poll_interval: 1s".to_owned(),
            "no-break space",
        ),
        (subscription("events: a, b"), "write several as a list"),
        (
            subscription("events: a\n    pool: events_change"),
            "with `direction`",
        ),
        (
            subscription("events: a\n    map:\n      id: {{ payload.id }}"),
            "must be in quotes",
        ),
        (
            subscription("events: a\n    map: {zip: 01234}"),
            "ambiguous (a number or text)",
        ),
        (
            subscription("events: a\n    map: {id: '{{ paylod.id }}'}"),
            "did you mean `payload`?",
        ),
        (
            subscription("events: a\n    map: {id: '{{ event.aggregat_id }}'}"),
            "did you mean `aggregate_id`?",
        ),
        (
            subscription("events: a\n    map: {id: '{{ payload.id'}"),
            "5:15: subscriptions[0].map.id: `{{ payload.id`",
        ),
    ];
    for (text, expected) in cases {
        assert!(
            refusal(&text).contains(expected),
            "{text}\ngave: {}",
            refusal(&text)
        );
    }
}

#[test]
fn no_refusal_quotes_a_secret() {
    let texts = [
        "database: {url: 'mysql://u:hunter2@h/db'}",
        "endpoints: {a: {url: 'ftp://u:hunter2@h/', secret: hunter2, headers: {X: \"hunter2\\nB: c\"}}}",
        "http: {tokens: [{token: 'hunter2 x', role: admin}, hunter2]}",
        "sources: {a: {scheme: standard, secret: hunter2}}",
        "endpoints: {a: {secret:whsec_hunter2}}",
        "endpoints: {a: 'https://u:hunter2@h/'}",
    ];
    for text in texts {
        assert!(!refusal(text).contains("hunter2"), "{}", refusal(text));
    }
}

#[test]
fn aliases_cannot_blow_up_a_small_file() {
    let levels = (1..30).map(|n| format!("x-{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1));
    assert!(
        refusal(&format!("x-0: &a0 [1]\n{}", levels.collect::<String>()))
            .contains("aliases expand")
    );
}
