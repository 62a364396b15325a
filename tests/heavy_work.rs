//! Work that is heavy for the processor leaves the runtime's threads, and light work does not.

use std::sync::mpsc;

use futures_util::FutureExt;
use outboxd::{Task, Verdict};
use outboxd_cpu::{Owner, run_heavy};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use tokio::sync::Notify;
use wiremock::ResponseTemplate;

use crate::brokers::connector;
use crate::support::api::{TOKENS, order};
use crate::support::{
    DEADLINE, Receiver, Running, SECRET, Sandbox, Smtp, assert_has, assert_lacks, flow, hook,
};

/// A short template whose cost is set by the payload.
const LOOP: &str = "{% for _ in range(payload.turns) %}{% endfor %}{{ payload.turns }}";
const FEW_TURNS: &str = r#"{"turns": 3}"#;
const MANY_TURNS: &str = r#"{"turns": 50000}"#;

fn large_payload() -> Value {
    json!({"turns": 3, "note": "confidential\n".repeat(20_000)})
}

/// A process starts its threads for heavy work only once it has such work.
fn has_done_heavy_work(worker: &Running) -> bool {
    let mut threads = std::fs::read_dir(format!("/proc/{}/task", worker.pid())).unwrap();
    threads.any(|thread| {
        let name = std::fs::read_to_string(thread.unwrap().path().join("comm"));
        name.is_ok_and(|name| name.trim() == "outboxd-cpu")
    })
}

/// Checks that an event with `FEW_TURNS` is light work, and that one with `heavy_payload` is not.
/// Both dispatches must end in `status`.
async fn assert_only_heavy_work_moves(sandbox: &Sandbox, heavy_payload: &str, status: &str) {
    let worker = sandbox.worker().await;
    sandbox.publish("order.created", FEW_TURNS).await;
    sandbox.wait_for_dispatches("status", status).await;
    assert!(!has_done_heavy_work(&worker));

    sandbox.publish("order.created", heavy_payload).await;
    let both = format!("{status}\n{status}");
    sandbox.wait_for_dispatches("status", &both).await;
    assert!(has_done_heavy_work(&worker));
}

#[tokio::test]
async fn a_large_webhook_is_signed_on_another_thread() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    assert_only_heavy_work_moves(&sandbox, &large_payload().to_string(), "sent").await;
    assert_eq!(receiver.requests()[1].json()["data"], large_payload());
}

#[tokio::test]
async fn a_long_loop_in_a_map_runs_on_another_thread_though_its_event_is_small() {
    let receiver = Receiver::accepting().await;
    let map = format!("map: {{turns: '{LOOP}'}}");
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", &map)).await;
    assert_only_heavy_work_moves(&sandbox, MANY_TURNS, "sent").await;
    assert_eq!(receiver.requests()[1].json()["data"]["turns"], "50000");
}

#[tokio::test]
async fn a_large_payload_is_concealed_in_a_response_on_another_thread() {
    let refusal = ResponseTemplate::new(422).set_body_string("confidential is no note");
    let receiver = Receiver::answering(move |_, _| refusal.clone()).await;
    let keys = format!("kind: http, url: '{}'", receiver.url());
    let sandbox = Sandbox::new(&connector(&keys, "")).await;
    assert_only_heavy_work_moves(&sandbox, &large_payload().to_string(), "dead").await;
    assert_eq!(
        sandbox.dispatches("last_error").await,
        "HTTP 422: confidential is no note\nHTTP 422: [payload] is no note"
    );
}

#[tokio::test]
async fn a_connectors_long_loop_runs_on_another_thread() {
    let receiver = Receiver::accepting().await;
    let keys = format!(
        "kind: http, url: '{}', body: {{turns: '{LOOP}'}}",
        receiver.url()
    );
    let sandbox = Sandbox::new(&connector(&keys, "")).await;
    assert_only_heavy_work_moves(&sandbox, MANY_TURNS, "sent").await;
    assert_eq!(receiver.requests()[1].json()["turns"], "50000");
}

#[tokio::test]
async fn a_long_mail_is_composed_on_another_thread() {
    let smtp = Smtp::start("implicit", &[]).await;
    let mail = r#"{to: a@example.com, subject: Hi, text: "{{ payload.note | default('none') }}"}"#;
    let subscription = format!("subscriptions: [{{name: mail, events: order.*, email: {mail}}}]");
    let sandbox = Sandbox::new(&(smtp.config("") + &subscription)).await;
    assert_only_heavy_work_moves(&sandbox, &large_payload().to_string(), "sent").await;
}

#[tokio::test]
async fn a_large_body_is_checked_against_its_schema_on_another_thread() {
    let types =
        "{type: order.created, payload: {type: object, properties: {note: {maxLength: 9}}}}";
    let sandbox = Sandbox::with_types(TOKENS, types).await;
    let (worker, api) = sandbox.api().await;
    let mut event = order(1, None);
    api.post("/v1/events", event.clone()).await.json(201);
    assert!(!has_done_heavy_work(&worker));

    event["payload"] = large_payload();
    let answer = api.post("/v1/events", event).await;
    assert_eq!(answer.status, 422, "{answer:?}");
    assert_has(&answer.text, "note");
    assert!(has_done_heavy_work(&worker));
}

#[tokio::test]
async fn a_large_inbound_webhook_is_verified_on_another_thread() {
    let source = format!("sources: {{shop: {{scheme: stripe, secret: '{SECRET}'}}}}");
    let sandbox = Sandbox::new(&source).await;
    let (worker, api) = sandbox.api().await;
    let sender = api.token("").header("stripe-signature", "t=1,v1=00");
    let answer = sender.post("/in/shop", json!({})).await;
    answer.problem(401, "invalid_signature");
    assert!(!has_done_heavy_work(&worker));

    let answer = sender.post("/in/shop", large_payload()).await;
    answer.problem(401, "invalid_signature");
    assert!(has_done_heavy_work(&worker));
}

/// Takes every thread for heavy work in this process, until the result is dropped.
fn occupy_every_thread() -> impl Sized {
    let threads = std::thread::available_parallelism().unwrap().get().max(2);
    let mut jobs = Vec::new();
    for number in 0..threads {
        let (release, released) = mpsc::channel::<()>();
        let mut job = Box::pin(run_heavy(Owner::new(number, None), move || released.recv()));
        // The first poll queues the job.
        assert_eq!((&mut job).now_or_never(), None);
        jobs.push((release, job));
    }
    jobs
}

#[tokio::test]
async fn a_light_run_goes_through_while_a_heavy_run_of_its_batch_waits_for_a_thread() {
    let receiver = flow::echo().await;
    let steps = format!("steps: [{{id: call, webhook: hook, body: {{turns: '{LOOP}'}}}}]");
    let sandbox = Sandbox::with_flow(&receiver.url(), &steps).await;
    sandbox.publish("go", MANY_TURNS).await;
    sandbox.publish("go", FEW_TURNS).await;

    let threads = occupy_every_thread();
    let worker = sandbox.embedded(&flow::config(&receiver.url()));
    let scenario = async {
        sandbox.wait_for_runs("run_id, status", "2|completed").await;
        drop(threads);
        sandbox
            .wait_for_runs("status", "completed\ncompleted")
            .await;
    };
    worker.run(scenario).await.unwrap();
    assert_eq!(sandbox.outputs("call", "body,turns").await, "50000\n3");
}

/// A payload whose deserialisation does what its field `act` says.
struct Scripted;

static HAS_BEGUN_TO_HANG: Notify = Notify::const_new();
static MAY_END_HANGING: std::sync::Mutex<Option<mpsc::Receiver<()>>> = std::sync::Mutex::new(None);

impl<'de> Deserialize<'de> for Scripted {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let payload = Value::deserialize(deserializer)?;
        if payload["act"] == "panic" {
            panic!("cannot read confidential");
        }
        if payload["act"] == "hang" {
            let released = MAY_END_HANGING.lock().unwrap().take().unwrap();
            HAS_BEGUN_TO_HANG.notify_one();
            let _ = released.recv_timeout(DEADLINE);
        }
        Ok(Self)
    }
}

const TASK: &str = "retry: {max_attempts: 1}\nworker: {shutdown_grace: 4s}\n\
                    subscriptions: [{name: all, events: '*', task: work}]";

async fn publish_large(sandbox: &Sandbox, act: &str) {
    let mut payload = large_payload();
    payload["act"] = json!(act);
    sandbox.publish("go", &payload.to_string()).await;
}

fn scripted_worker(sandbox: &Sandbox) -> outboxd::Worker {
    let deliver = async |_: Task<Scripted>| Ok(Verdict::delivered());
    sandbox.embedded(TASK).task("work", deliver)
}

#[tokio::test]
async fn heavy_work_that_hangs_holds_up_neither_a_runtime_of_one_thread_nor_its_shutdown() {
    let (_release, released) = mpsc::channel();
    *MAY_END_HANGING.lock().unwrap() = Some(released);
    let sandbox = Sandbox::new(TASK).await;
    publish_large(&sandbox, "hang").await;
    let scenario = async {
        HAS_BEGUN_TO_HANG.notified().await;
        sandbox.publish("go", "{}").await;
        let sent = "SELECT id FROM outboxd.outbox_dispatches WHERE status = 'sent'";
        sandbox.wait_for(sent, "2").await;
    };
    scripted_worker(&sandbox).run(scenario).await.unwrap();
    assert_eq!(
        sandbox.dispatches("status, attempts").await,
        "queued|0\nsent|1"
    );
}

#[tokio::test]
async fn a_panic_in_heavy_work_costs_one_attempt_and_quotes_no_payload() {
    let sandbox = Sandbox::new(TASK).await;
    publish_large(&sandbox, "panic").await;
    let is_dead = sandbox.wait_for_dispatches("status, attempts", "dead|1");
    scripted_worker(&sandbox).run(is_dead).await.unwrap();
    let error = sandbox.dispatches("last_error").await;
    assert_has(&error, "cannot read [payload] (at tests/heavy_work.rs:");
    assert_lacks(&error, "confidential");
}
