//! `apply` changes what differs, says so, and removes nothing unasked.

use crate::support::{Receiver, SECRET, Sandbox, assert_has, assert_lacks, hook};

const NAMES: &str = "SELECT name FROM outboxd.event_subscriptions ORDER BY id";

#[tokio::test]
async fn it_prints_the_difference_and_a_dry_run_changes_nothing() {
    let config = |keys| hook("http://user:hunter2@127.0.0.1:1/token", "", keys);
    let sandbox = Sandbox::new(&config(
        "filter: $.a > 1, map: {b: 1.50}, retry: {initial: 90s}",
    ))
    .await;
    assert_eq!(sandbox.run("apply").await.ok(), "Nothing to change.\n");

    sandbox.write(
        "outboxd.yaml",
        config("filter: $.a > 2, map: {b: 1.50}, retry: {initial: 90s}") + "max_fanout: 3",
    );
    let difference = r#"~ settings
    max_fanout: 8 -> 3
~ subscription orders
    filter: ($."a" > 1) -> ($."a" > 2)
"#;
    let output = sandbox.run("apply --dry-run").await.ok();
    assert_eq!(
        output,
        format!("{difference}Would make 2 changes; this was a dry run.\n")
    );
    let output = sandbox.run("apply").await.ok();
    assert_eq!(output, format!("{difference}Made 2 changes.\n"));

    let stored = sandbox
        .text("SELECT s::text, d::text FROM outboxd.subscriptions s, outboxd.destinations d")
        .await;
    assert_lacks(&stored, "hunter2");
    assert_lacks(&stored, &SECRET[6..]);
}

#[tokio::test]
async fn only_prune_removes_and_only_what_came_from_a_config() {
    let sandbox = Sandbox::new(
        "subscriptions: [{name: old, events: '*', task: t}, {name: foreign, events: x, task: t}]",
    )
    .await;
    sandbox
        .execute("UPDATE outboxd.subscriptions SET from_config = false WHERE name = 'foreign'")
        .await;
    assert_has(
        &sandbox.apply("").await,
        "subscription old is not in the configuration",
    );
    sandbox.start("run --setup").says("is running").await;
    assert_eq!(sandbox.text(NAMES).await, "old\nforeign");

    let output = sandbox.run("apply --prune").await.ok();
    assert_has(&output, "- subscription old");
    sandbox.publish("a", "{}").await;
    assert_eq!(sandbox.text(NAMES).await, "foreign");
    assert_eq!(sandbox.dispatches("id").await, "");

    assert_has(
        &sandbox
            .apply("subscriptions: [{name: old, events: '*', task: t}]")
            .await,
        "+ subscription old",
    );
    sandbox.publish("a", "{}").await;
    assert_eq!(sandbox.dispatches("event_id").await, "2");
}

#[tokio::test]
async fn every_broken_filter_is_refused_with_its_line_and_nothing_changes() {
    let sandbox = Sandbox::new("").await;
    let subscription = |name: &str, filter: &str| {
        format!("  - {{name: {name}, events: a, task: t, filter: '{filter}'}}\n")
    };
    let subscriptions = [
        subscription("fine", r#"$.a == "$x""#),
        subscription("syntax", "$.a >"),
        subscription("variable", "$.a > $min"),
        subscription("constant", r#""a" > 1"#),
    ];
    sandbox.write(
        "outboxd.yaml",
        format!("subscriptions:\n{}", subscriptions.concat()),
    );
    let errors = sandbox.run("apply").await.failed(2);
    assert_has(
        &errors,
        "has 3 mistakes\noutboxd.yaml:3:48: subscription syntax: invalid_filter: syntax error",
    );
    assert_has(
        &errors,
        "outboxd.yaml:4:50: subscription variable: invalid_filter: a filter has no variables",
    );
    assert_has(
        &errors,
        "subscription constant: invalid_filter: it never looks at the payload",
    );
    assert_eq!(sandbox.text(NAMES).await, "");
}

#[tokio::test]
async fn a_running_worker_uses_the_current_map_even_of_a_removed_subscription() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "map: {v: 1}")).await;
    let _worker = sandbox.worker().await;
    sandbox.publish("order.created", "{}").await;
    receiver.wait_for(1).await;

    sandbox
        .apply(&hook(&receiver.url(), "", "map: {v: 2}, delay: 1h"))
        .await;
    sandbox
        .publish("order.created", r#"{"private": true}"#)
        .await;
    sandbox.write("outboxd.yaml", "");
    sandbox.run("apply --prune").await.ok();
    sandbox.run("dispatches retry 2").await.ok();
    let data: Vec<String> = receiver
        .wait_for(2)
        .await
        .iter()
        .map(|request| request.json()["data"].to_string())
        .collect();
    assert_eq!(data, [r#"{"v":1}"#, r#"{"v":2}"#]);
}

#[tokio::test]
async fn on_a_terminal_an_empty_file_prunes_everything_only_if_the_user_agrees() {
    let config = hook("http://127.0.0.1:1", "", "");
    let sandbox = Sandbox::new(&config).await;
    sandbox.write("empty.yaml", "");
    for (flags, answer, left) in [("", "\n", "orders"), ("", "y\n", ""), (" --yes", "n\n", "")] {
        sandbox.apply(&config).await;
        let terminal = nix::pty::openpty(None, None).unwrap();
        nix::unistd::write(&terminal.master, answer.as_bytes()).unwrap();
        let mut command = sandbox.command(&format!("apply --prune --config empty.yaml{flags}"));
        command
            .stdin(terminal.slave)
            .stderr(std::process::Stdio::piped());
        let output = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        let output = output.wait_with_output().await.unwrap();
        let has_asked = String::from_utf8_lossy(&output.stderr).contains("Go on?");
        assert_eq!(has_asked, flags.is_empty());
        assert_eq!(output.status.success(), left.is_empty());
        assert_eq!(sandbox.text(NAMES).await, left);
    }
    sandbox.apply(&config).await;
    sandbox.run("apply --prune --config empty.yaml").await.ok();
    assert_eq!(sandbox.text(NAMES).await, "");
}
