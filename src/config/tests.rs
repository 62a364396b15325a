use std::time::Duration;

use super::load::DEFAULTS;
use super::model::PoolSize;
use super::*;
use crate::policy::limits::Limits;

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

#[track_caller]
fn assert_refused(text: &str, cause: &str) {
    let refusal = refusal(text);
    assert!(refusal.contains(cause), "{text}\ngave: {refusal}");
}

#[test]
fn an_empty_file_gives_the_defaults() {
    let config = parsed("# nothing\n---\n").unwrap();
    assert_eq!(config.worker.lease, Duration::from_secs(30));
    assert_eq!(config.worker.poll_interval, Duration::from_secs(5));
    assert_eq!(config.worker.shutdown_grace, Duration::from_secs(25));
    assert_eq!(
        config.pools.values().collect::<Vec<_>>(),
        [&PoolSize::default(); 3]
    );
    assert_eq!(config.retry.max_attempts, 10);
    assert_eq!(config.max_fanout, 8);
    assert!(config.notify);
}

#[test]
fn a_pool_that_sets_its_concurrency_has_no_overflow_unless_it_sets_that_too() {
    let text = "pools:
        events_outbound: {concurrency: 8}
        both: {overflow: 2, concurrency: 9}
        neither: {}
        none: {overflow: 0}";
    let config = parsed(text).unwrap();
    let size = |name: &str| (config.pools[name].concurrency, config.pools[name].overflow);
    assert_eq!(size("events_outbound"), (8, 0));
    assert_eq!(size("both"), (9, 2));
    assert_eq!(size("neither"), (1024, 4096));
    assert_eq!(size("none"), (1024, 0));
    assert_refused("pools: {bulk: {overflow: -1}}", "pools.bulk.overflow");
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
        Limits::default().concurrency
    );
    assert_eq!(config.subscriptions.len(), 1);
    assert_eq!(config.connectors.len(), 5);
    assert_eq!(config.relay.unwrap().port, 465);
}

#[test]
fn a_mistake_in_json_has_its_own_line_and_column() {
    for (text, place) in [
        (r#"{"notfy": 1}"#, "1:2"),
        ("{\n\"notfy\": 1}", "2:1"),
        (r#"{"notify": *}"#, "1:12"),
    ] {
        assert_refused(text, &format!("test.yaml:{place}:"));
    }
}

#[test]
fn an_emoji_that_json_escapes_in_two_halves_is_read() {
    let json = r#"{"subscriptions": [
        {"name": "a", "events": "a", "task": "a", "tenant": "\u00e9\ud83d\ude00 \\ud83d"}
    ]}"#;
    assert_eq!(
        parsed(json).unwrap().subscriptions[0].tenant.as_deref(),
        Some(r"é😀 \ud83d")
    );
}

#[test]
fn keys_and_keywords_ignore_case_and_anchors_merge() {
    let text = "
x-common: &common {Task: t, Direction: INBOUND}
Worker: {LEASE: 1h30m}
notify: No
subscriptions:
  - {<<: *common, name: a, events: [a.*], map: {n: 19.90, s: '1', b: TRUE, t: no}}";
    let config = parsed(text).unwrap();
    assert_eq!(config.worker.lease.as_secs(), 5400);
    assert!(!config.notify);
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
    let cases = [
        (
            "max_fanout: 1\nMAX_FANOUT: 2",
            "2:1: MAX_FANOUT: it is set twice; the first is on line 1",
        ),
        ("pools: {events_mine: {}}", "events_ are reserved"),
        ("worker:\n\tlease: 5s", "not tabs"),
        ("a: 1\n---\nb: 2", "second YAML document"),
        ("retry: {jitter: '0,2'}", "comma is ambiguous"),
        ("worker: {lease: '${LEASE}'}", "variable LEASE is not set"),
        ("endpoints: {a: {secret: ${S}}}", "put ${NAME} in quotes"),
        (
            "worker:\n  lease:\u{a0}5s\n  poll_interval: 1s",
            "no-break space",
        ),
    ];
    for (text, cause) in cases {
        assert_refused(text, cause);
    }
}

#[test]
fn each_kind_of_mistake_in_a_subscription_names_its_cause() {
    let cases = [
        ("events: *.created", "starts with * must be in quotes"),
        ("events: a\n    tenant:", "tenant: a value is missing"),
        ("events: a\n    filter: null", "filter: a value is missing"),
        ("events: a\n    map:", "map: a value is missing"),
        (
            "events: a\n    map: \"a|b {{ payload.a ~ '|c' | nope(1) }}\"",
            "there is no filter `nope`",
        ),
        ("events: a, b", "write several as a list"),
        ("events: a\n    pool: events_change", "with `direction`"),
        (
            "events: a\n    map:\n      id: {{ payload.id }}",
            "must be in quotes",
        ),
        (
            "events: a\n    map: {zip: 01234}",
            "ambiguous (a number or text)",
        ),
        (
            "events: a\n    map: {id: '{{ paylod.id }}'}",
            "did you mean `payload`?",
        ),
        (
            "events: a\n    map: {id: '{{ event.aggregat_id }}'}",
            "did you mean `aggregate_id`?",
        ),
        (
            "events: a\n    map: {id: '{{ payload.id'}",
            "5:15: subscriptions[0].map.id: `{{ payload.id`",
        ),
    ];
    for (keys, cause) in cases {
        let text = format!("subscriptions:\n  - name: a\n    task: t\n    {keys}");
        assert_refused(&text, cause);
    }
}

#[test]
fn no_refusal_quotes_a_secret() {
    let texts = [
        "database: {url: 'mysql://u:hunter2@h/db'}",
        "endpoints: {a: {url: 'ftp://u:hunter2@h/', secret: hunter2, \
         headers: {X: \"hunter2\\nB: c\"}}}",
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
    let mut text = "x-0: &a0 [1]\n".to_owned();
    for level in 1..30 {
        let alias = format!("*a{}", level - 1);
        text += &format!("x-{level}: &a{level} [{alias}, {alias}, {alias}]\n");
    }
    assert_refused(&text, "aliases expand");
}

#[test]
fn aliases_cannot_multiply_a_long_text_or_nest_without_end() {
    let long = "a".repeat(500_000);
    for anchored in [long.clone(), format!("{{? {long} : 1}}")] {
        let text = format!("x-a: &a {anchored}\nx-b: [{}]", "*a, ".repeat(20_000));
        assert_refused(&text, "more than 64 MiB");
    }
    let mut text = "x-0: &a0 1\n".to_owned();
    for level in 1..1000 {
        text += &format!("x-{level}: &a{level} [*a{}]\n", level - 1);
    }
    assert_refused(&text, "nested more than 64 deep");
}
