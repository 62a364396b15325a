//! The main job from end to end, for running it under other conditions.

use std::collections::HashSet;

use nix::sys::signal::Signal;
use wiremock::ResponseTemplate;

use super::{Http, Receiver, Sandbox, assert_has, endpoints, eventually};

const EVENTS: usize = 600;

/// Sets up at `owner`, publishes at `publisher`, and runs two workers and every operator's command at `worker`.
/// `settings` is more configuration. Returns the workers' logs.
pub async fn end_to_end(
    sandbox: &Sandbox,
    [owner, publisher, worker]: [&str; 3],
    settings: &str,
) -> String {
    let receiver = Receiver::answering(|_, request| {
        ResponseTemplate::new(request.path[1..].parse::<u16>().unwrap())
    })
    .await;
    let answers = |status: u16| format!("{}/{status}", receiver.url());
    let config = endpoints([
        ("plain", answers(200), ""),
        (
            "limited",
            answers(200),
            "rate: 1000/s, fleet_concurrency: 8",
        ),
        (
            "dying",
            answers(500),
            "retry: {max_attempts: 2, initial: 1ms}",
        ),
        ("gone", answers(410), ""),
        ("busy", answers(429), "retry: {max_attempts: 1}"),
    ]) + "  - {name: keyed, events: keyed, webhook: plain, ordered: true, \
               filter: '$.n > 0', map: {n: '{{ payload.n }}'}}\n"
        + settings;
    sandbox.write("outboxd.yaml", config);
    sandbox.run_at(owner, "migrate").await.ok();
    sandbox.run_at(owner, "apply").await.ok();

    let variables = [
        ("DATABASE_URL", worker),
        ("OUTBOXD_LISTEN", "127.0.0.1:0"),
        ("OUTBOXD_LOG", "debug"),
    ];
    let mut workers = [
        sandbox.worker_with(variables).await,
        sandbox.worker_with(variables).await,
    ];
    let line = |n: usize| {
        let event_type = ["plain", "limited", "keyed"][n % 3];
        format!(
            "{{\"event_type\": \"{event_type}\", \"aggregate_type\": \"a\", \
             \"aggregate_id\": {}, \"payload\": {{\"n\": {n}}}}}",
            n % 10
        )
    };
    sandbox.write(
        "events.jsonl",
        (1..=EVENTS).map(line).collect::<Vec<_>>().join("\n"),
    );
    sandbox.run_at(publisher, "publish events.jsonl").await.ok();
    sandbox.wait_until_all_sent().await;
    let requests = receiver.requests();
    assert_eq!(requests.len(), EVENTS);
    assert_eq!(
        requests
            .iter()
            .map(|request| request.id())
            .collect::<HashSet<_>>()
            .len(),
        EVENTS
    );

    for event_type in ["dying", "gone", "busy"] {
        sandbox
            .run_at(publisher, &format!("publish {event_type} a 1"))
            .await
            .ok();
    }
    let troubled = format!(
        "SELECT string_agg(status || attempts, ' ' ORDER BY id)
         FROM outboxd.outbox_dispatches
         WHERE id > {EVENTS} AND last_error <> ''"
    );
    sandbox.wait_for(&troubled, "dead2 queued0 dead1").await;
    let run = async |arguments: &str| sandbox.run_at(worker, arguments).await.ok();
    assert_has(&run("status").await, "disabled");
    assert_has(&run("dispatches list --status dead").await, "HTTP 500");
    assert_has(
        &run(&format!("dispatches show {}", EVENTS + 1)).await,
        "FAILED AT",
    );
    for arguments in [
        "pause events_outbound",
        "pause plain",
        "dispatches retry --status dead",
        "dispatches cancel --status queued",
    ] {
        run(arguments).await;
    }
    assert_has(&run("resume events_outbound").await, "Resumed");
    assert_has(&run("resume gone").await, "Resumed");
    assert_has(
        &run("doctor").await,
        "the database matches the configuration",
    );
    super::Running::start(sandbox.command("tail").env("DATABASE_URL", worker))
        .says("cancelled")
        .await;
    let http = Http::of(&mut workers[0]).await;
    http.wait_for_metrics(&[r#"outboxd_pool_workers{pool="events_outbound"} 2"#])
        .await;
    eventually("it is ready", async || http.get("/readyz").await.0 == 200).await;

    let mut log = String::new();
    for worker in workers {
        log += &worker.end(Signal::SIGTERM).await.failed(0);
    }
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.workers").await,
        "0"
    );
    // Each of these has a connection, and names itself in a line about any failure on it.
    for actor in [
        "claimer:",
        "recorder:",
        "renewer:",
        "janitor:",
        "sequencer:",
        "listener:",
        "metrics:",
        "readiness:",
    ] {
        assert!(!log.contains(actor), "{log}");
    }
    log
}
