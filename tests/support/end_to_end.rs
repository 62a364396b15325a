//! Sets up, publishes, delivers and operates, so that tests can do all of it through a pooler or
//! under restricted roles.

use std::collections::HashSet;

use nix::sys::signal::Signal;
use wiremock::ResponseTemplate;

use super::{Http, Receiver, Running, Sandbox, assert_has, assert_lacks, endpoints, eventually};

const EVENTS: usize = 600;

/// Runs the whole scenario with three database URLs: `owner` migrates and applies, `publisher`
/// publishes, and `worker` runs two workers and every operator's command. `settings` is more
/// configuration. Returns the workers' logs.
pub async fn end_to_end(
    sandbox: &Sandbox,
    [owner, publisher, worker]: [&str; 3],
    settings: &str,
) -> String {
    let receiver = Receiver::answering(|_, request| {
        ResponseTemplate::new(request.path[1..].parse::<u16>().unwrap())
    })
    .await;
    sandbox.write("outboxd.yaml", config(&receiver) + settings);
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
    deliver_each_event_once(sandbox, publisher, &receiver).await;
    fail_in_three_ways(sandbox, publisher).await;
    run_operator_commands(sandbox, worker).await;

    let http = Http::of(&mut workers[0]).await;
    http.wait_for_metrics(&[r#"outboxd_pool_workers{pool="events_outbound"} 2"#])
        .await;
    eventually("it is ready", async || http.get("/readyz").await.0 == 200).await;
    stop_cleanly(sandbox, workers).await
}

/// The receiver answers with the status that a request's path names.
fn config(receiver: &Receiver) -> String {
    let answers = |status: u16| format!("{}/{status}", receiver.url());
    let webhooks = endpoints([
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
    ]);
    let keyed = "  - {name: keyed, events: keyed, webhook: plain, ordered: true, \
                      filter: '$.n > 0', map: {n: '{{ payload.n }}'}}\n";
    webhooks + keyed
}

async fn deliver_each_event_once(sandbox: &Sandbox, publisher: &str, receiver: &Receiver) {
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
    let ids: HashSet<_> = requests.iter().map(|request| request.id()).collect();
    assert_eq!(requests.len(), EVENTS);
    assert_eq!(ids.len(), EVENTS);
}

async fn fail_in_three_ways(sandbox: &Sandbox, publisher: &str) {
    for event_type in ["dying", "gone", "busy"] {
        sandbox
            .run_at(publisher, &format!("publish {event_type} a 1"))
            .await
            .ok();
    }
    let failed = format!(
        "SELECT string_agg(status || attempts, ' ' ORDER BY id)
         FROM outboxd.outbox_dispatches
         WHERE id > {EVENTS} AND last_error <> ''"
    );
    sandbox.wait_for(&failed, "dead2 queued0 dead1").await;
}

async fn run_operator_commands(sandbox: &Sandbox, worker: &str) {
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
    let mut tail = Running::start(sandbox.command("tail").env("DATABASE_URL", worker));
    tail.says("cancelled").await;
}

/// Stops the workers, checks that none of their connections failed, and returns their logs.
async fn stop_cleanly(sandbox: &Sandbox, workers: [Running; 2]) -> String {
    let mut log = String::new();
    for worker in workers {
        log += &worker.end(Signal::SIGTERM).await.failed(0);
    }
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.workers").await,
        "0"
    );
    // Each of these actors has a connection, and logs its own name with any failure of that
    // connection.
    for actor in [
        "finder:",
        "surveyor:",
        "claimer:",
        "reporter:",
        "recorder:",
        "renewer:",
        "janitor:",
        "watchdog:",
        "sequencer:",
        "listener:",
        "metrics:",
        "readiness:",
    ] {
        assert_lacks(&log, actor);
    }
    log
}
