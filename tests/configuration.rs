//! A configuration reads the same however it was saved, and its mistakes are all named at once.

use crate::support::{Running, SECRET, Sandbox, assert_has, hook};

/// The text as Windows tools and old editors save it.
pub fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{windows}");
    vec![
        windows.clone().into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
    ]
}

#[tokio::test]
async fn a_byte_order_mark_crlf_and_utf16_read_the_same() {
    let config = "\
subscriptions:
  - name: café
    events: a
    task: t
    delay: 1h 30 min
    map:
      text: |
        two
        lines 🙂
";
    let sandbox = Sandbox::new(config).await;
    let query = "SELECT name, delay, map FROM outboxd.event_subscriptions";
    assert_eq!(
        sandbox.text(query).await,
        r#"café|01:30:00|{"text":"two\nlines 🙂\n"}"#
    );
    for bytes in saved_forms(config) {
        sandbox.write("outboxd.yaml", bytes);
        assert_eq!(sandbox.run("apply").await.ok(), "Nothing to change.\n");
    }
    sandbox.write("outboxd.yaml", b"max_fanout: 1\n# caf\xe9\n");
    let stderr = sandbox.run("check").await.failed(2);
    assert_has(&stderr, "outboxd.yaml:2:6: this is not UTF-8 text");
}

#[tokio::test]
async fn all_mistakes_are_named_at_once_and_nothing_changes() {
    let sandbox = Sandbox::new("").await;
    let config = format!(
        "\
max_fanout: 3
worker:
  leese: 30s
  poll_interval: 5
endpoints:
  billing:
    url: http://127.0.0.1:1
    secret: {SECRET}
    format: cloudevent
subscriptions:
  - name: a
    events: a
    webhook: biling
"
    );
    sandbox.write("outboxd.yaml", config);
    let expected = "error: the configuration has 4 mistakes\n\
        outboxd.yaml:3:3: worker.leese: unknown key; did you mean `lease`? \
            accepted: lease, poll_interval, shutdown_grace\n\
        outboxd.yaml:4:18: worker.poll_interval: `5` is refused: \
            it has no unit; write 5s, 5ms, 5m or 5h\n\
        outboxd.yaml:9:13: endpoints.billing.format: `cloudevent` is refused: \
            did you mean `cloudevents`? accepted: standard, cloudevents\n\
        outboxd.yaml:13:14: subscriptions[0].webhook: `biling` is refused: \
            no such endpoint; did you mean `billing`? accepted: billing\n";
    for command in ["check", "apply", "run --setup", "migrate"] {
        assert_eq!(sandbox.run(command).await.failed(2), expected, "{command}");
    }
    let query = "SELECT max_fanout FROM outboxd.settings";
    assert_eq!(sandbox.text(query).await, "8");
}

#[tokio::test]
async fn the_flag_wins_over_the_variable_which_wins_over_the_default_file() {
    let sandbox = Sandbox::empty().await;
    for name in ["outboxd.yaml", "variable.yaml", "flag.yaml"] {
        sandbox.write(name, "");
    }
    let checked = async |arguments: &str| {
        Running::start(
            sandbox
                .command(arguments)
                .env("OUTBOXD_CONFIG", "variable.yaml"),
        )
        .finished()
        .await
    };
    assert_has(&sandbox.run("check").await.ok(), "outboxd.yaml is valid");
    assert_has(&checked("check").await.ok(), "variable.yaml is valid");
    let output = checked("check --config flag.yaml").await.ok();
    assert_has(&output, "flag.yaml is valid");
    let stderr = checked("status --config gone.yaml").await.failed(2);
    assert_has(&stderr, "gone.yaml: cannot be read");
}

#[tokio::test]
async fn a_command_needs_only_the_variables_that_it_uses() {
    let sandbox = Sandbox::new("").await;
    let without_database = async |arguments: &str| {
        Running::start(sandbox.command(arguments).env_remove("DATABASE_URL"))
            .finished()
            .await
    };
    without_database("check").await.ok();
    let stderr = without_database("status").await.failed(2);
    assert_has(&stderr, "DATABASE_URL is not set");

    sandbox.write("outboxd.yaml", hook("${HOOK_URL}", "", ""));
    sandbox.run("status").await.ok();
    let stderr = sandbox.run("check").await.failed(2);
    assert_has(
        &stderr,
        "outboxd.yaml:2:15: endpoints.hook.url: the environment variable HOOK_URL is not set",
    );
}

#[tokio::test]
async fn a_worker_warns_of_subscriptions_that_were_never_applied() {
    let sandbox = Sandbox::new("").await;
    sandbox.write(
        "outboxd.yaml",
        "subscriptions: [{name: forgotten, events: a, task: t}]",
    );
    assert_has(
        &sandbox.worker().await.stderr(),
        "`forgotten`, get no events until you run `outboxd apply`",
    );
}

#[tokio::test]
async fn definitions_that_are_not_read_are_named() {
    let sandbox = Sandbox::new("").await;
    for file in ["events/a.json", "flows/old/a.yaml", "events/README.md"] {
        sandbox.write(file, "{}");
    }
    let warnings = sandbox.run("check").await.failed(0);
    assert_eq!(warnings.matches("is not read").count(), 2, "{warnings}");
    assert_has(&warnings, "events/a.json");
}
