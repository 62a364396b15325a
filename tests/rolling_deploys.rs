//! A worker that starts with `--setup` brings back no configuration that a live worker's has replaced.

use nix::sys::signal::Signal;

use crate::support::{Running, Sandbox, assert_lacks};

const EVENTS: &str = "SELECT events FROM outboxd.event_subscriptions WHERE name = 'orders'";

async fn start(sandbox: &Sandbox, name: &str, events: &str) -> Running {
    let config = format!(
        "worker: {{lease: 6s}}\nsubscriptions: [{{name: {name}, events: {events}, task: t}}]"
    );
    sandbox.write(&format!("{events}.yaml"), config);
    let mut worker = sandbox.start(&format!("run --setup --config {events}.yaml"));
    worker.says("is running").await;
    worker
}

#[tokio::test]
async fn an_old_worker_applies_only_once_the_new_ones_have_gone() {
    for ending in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = Sandbox::empty().await;
        let old = start(&sandbox, "orders", "old").await;
        let new = start(&sandbox, "orders", "new").await;
        assert_eq!(sandbox.text(EVENTS).await, "{new}");

        old.end(Signal::SIGKILL).await;
        let mut old = start(&sandbox, "orders", "old").await;
        old.says("a later one has replaced it").await;
        assert_eq!(sandbox.text(EVENTS).await, "{new}");

        new.end(ending).await;
        old.says("this one is in force").await;
        assert_eq!(sandbox.text(EVENTS).await, "{old}");

        // It may have been only a slow restart, so the new configuration still counts as the later one.
        let _new = start(&sandbox, "orders", "new").await;
        assert_eq!(sandbox.text(EVENTS).await, "{new}");
    }
}

#[tokio::test]
async fn programs_with_definitions_of_their_own_do_not_wait_for_each_other() {
    let sandbox = Sandbox::empty().await;
    start(&sandbox, "orders", "one")
        .await
        .end(Signal::SIGTERM)
        .await;
    let _other = start(&sandbox, "invoices", "other").await;
    let again = start(&sandbox, "orders", "one").await;
    assert_lacks(&again.stderr(), "replaced");
    let changed = start(&sandbox, "orders", "changed").await;
    assert_eq!(sandbox.text(EVENTS).await, "{changed}");

    // A rollback does not wait for the other program either.
    let _other = start(&sandbox, "invoices", "other").await;
    changed.end(Signal::SIGTERM).await;
    let _rolled_back = start(&sandbox, "orders", "one").await;
    assert_eq!(sandbox.text(EVENTS).await, "{one}");
}
