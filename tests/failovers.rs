//! Workers follow the primary through a switchover or a failover, and keep nothing that it undoes.

use serde_json::json;

use crate::support::api::{LOOPBACK, TOKENS, order};
use crate::support::cluster::Cluster;
use crate::support::{Http, NO_POLLING, Proxy, Receiver, Sandbox, hook};

/// A sandbox whose URL goes through a proxy, as it would through a name that follows the primary.
async fn behind_an_address(primary: &Cluster, config: &str) -> (Sandbox, Proxy) {
    let proxy = Proxy::to(primary.port).await;
    let mut sandbox = Sandbox::empty_on(primary).await;
    sandbox.url = proxy.instead_of(&sandbox.url);
    sandbox.run("migrate").await.ok();
    sandbox.apply(config).await;
    (sandbox, proxy)
}

async fn move_address(sandbox: &mut Sandbox, proxy: &Proxy, to: &Cluster) {
    proxy.point_at(to.port);
    sandbox.db = sqlx::PgPool::connect(&sandbox.url).await.unwrap();
}

#[tokio::test]
async fn a_worker_leaves_an_old_primary_that_stays_up_read_only() {
    let receiver = Receiver::accepting().await;
    let old = Cluster::start();
    let config = hook(&receiver.url(), "", "ordered: true") + NO_POLLING + TOKENS;
    let (mut sandbox, proxy) = behind_an_address(&old, &config).await;
    let (mut worker, api) = sandbox.api().await;
    let http = Http::of(&mut worker).await;
    api.post("/v1/events", order(1, None)).await.json(201);
    sandbox.wait_until_all_sent().await;
    assert_eq!(api.list("/v1/events", "aggregate_id").await, "1");

    old.demote();
    let new = old.standby();
    new.promote_after_demotion();
    http.wait_for("/readyz", 503, "read-only").await;
    move_address(&mut sandbox, &proxy, &new).await;

    http.wait_for("/readyz", 200, "ready").await;
    api.post("/v1/events", order(2, None)).await.json(201);
    receiver.wait_for(2).await;
    assert_eq!(api.list("/v1/events", "aggregate_id").await, "1 2");
}

#[tokio::test]
async fn after_a_failover_that_loses_changes_a_worker_goes_by_the_changes_that_follow() {
    let [first, lost, last] = [
        Receiver::accepting().await,
        Receiver::accepting().await,
        Receiver::accepting().await,
    ];
    let flow = |event: &str| format!("{{name: f, steps: [{{id: a, publish: {{type: {event}}}}}]}}");
    let old = Cluster::start();
    let (mut sandbox, proxy) = behind_an_address(&old, &format!("{TOKENS}{LOOPBACK}")).await;
    let (_worker, api) = sandbox.api().await;
    api.subscribe("hook", &first.url()).await;
    let new = old.standby();
    new.promote();

    // The same changes in number are made on each server, so each gets the same revisions.
    let change_and_use = async |sandbox: &Sandbox, receiver: &Receiver, event: &str| {
        let change = json!({"url": receiver.url()}).to_string();
        let patch = async || api.send("PATCH /v1/endpoints/hook", change.clone()).await;
        crate::support::eventually("it is changed", async || patch().await.status == 200).await;
        sandbox.write("flows/f.yaml", flow(event));
        sandbox.run("apply").await.ok();
        let publish = "SELECT outboxd.publish('order.a', 'order', '1', '{}', start_flow => 'f')";
        sandbox.execute(publish).await;
        receiver.wait_for(1).await;
        let published = "SELECT event_type FROM outboxd.events WHERE event_type LIKE 'step.%'";
        sandbox.wait_for(published, event).await;
    };
    change_and_use(&sandbox, &lost, "step.lost").await;
    old.crash();
    move_address(&mut sandbox, &proxy, &new).await;
    change_and_use(&sandbox, &last, "step.last").await;
    assert_eq!(lost.count(), 1);
}
