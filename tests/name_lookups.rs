//! A host name whose lookup hangs holds up nothing else.

#![cfg(target_os = "linux")]

use nix::sys::signal::Signal;
use tokio::process::Command;

use crate::support::{Receiver, Running, Sandbox, endpoints, eventually, repository};

/// Starts a worker that has `tests/fixtures/fake_resolver.c` in place of the system's resolver.
async fn worker_with_fake_resolver(sandbox: &Sandbox) -> Running {
    let library = sandbox.path("fake_resolver.so");
    let mut compile = Command::new("cc");
    compile
        .args(["-shared", "-fPIC", "-o"])
        .arg(&library)
        .arg(repository("tests/fixtures/fake_resolver.c"))
        .arg("-ldl");
    Running::start(&mut compile).finished().await.ok();

    let log = sandbox.write("hanging_lookups", "");
    let variables = [("LD_PRELOAD", library), ("HANGING_LOOKUPS", log)];
    sandbox.worker_with(variables).await
}

fn hanging_lookups(sandbox: &Sandbox) -> usize {
    let log = std::fs::read_to_string(sandbox.path("hanging_lookups")).unwrap();
    log.lines().count()
}

#[tokio::test]
async fn hundreds_of_hanging_names_hold_up_neither_a_new_name_nor_the_workers_exit() {
    // These are more than tokio has blocking threads.
    const HANGING: usize = 600;
    let healthy = Receiver::accepting().await;
    let port = healthy.address().port();
    let names = (1..=HANGING).map(|n| format!("hang{n}"));
    let entries = names.chain(["healthy".to_owned()]).map(|name| {
        let url = format!("http://{name}.test:{port}/");
        (name, url, "timeout: 1h")
    });
    let config = endpoints(entries) + "worker: {shutdown_grace: 1s}\n";
    let sandbox = Sandbox::new(&config).await;
    sandbox
        .publish_series(HANGING, "'hang' || n", "n", "NULL")
        .await;
    let worker = worker_with_fake_resolver(&sandbox).await;
    let all_hang = async || hanging_lookups(&sandbox) == HANGING;
    eventually("every hanging name is being looked up", all_hang).await;

    sandbox.publish("healthy", "{}").await;
    healthy.wait_for(1).await;
    worker.end(Signal::SIGTERM).await.ok();
}

#[tokio::test]
async fn mails_share_one_lookup_of_their_relay() {
    let config = "
email: {host: hang.test, from: shop@example.com, timeout: 1s}
retry: {max_attempts: 1}
subscriptions:
  - {name: mail, events: order.*, email: {to: a@example.com, subject: Order, text: Thanks}}
";
    let sandbox = Sandbox::new(config).await;
    sandbox.publish_orders(3).await;
    let _worker = worker_with_fake_resolver(&sandbox).await;

    let timed_out =
        "SELECT count(*) FROM outboxd.outbox_dispatches WHERE last_error LIKE '%no reply within%'";
    sandbox.wait_for(timed_out, "3").await;
    assert_eq!(hanging_lookups(&sandbox), 1);
}
