//! A minute changes nothing: not one without a database, and not one between a publish and its
//! commit.

use std::time::Duration;

use sqlx::Executor;

use crate::support::cluster::Cluster;
use crate::support::{Http, NO_POLLING, Receiver, Sandbox, hook};

/// The wait is the fault itself: longer than every timeout, lease and back-off.
const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test]
async fn an_outage_and_a_late_commit_of_a_minute_each_lose_nothing() {
    // Side by side, as both mostly wait.
    tokio::join!(outage(), late_commit());
}

async fn outage() {
    let cluster = Cluster::start();
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.run("migrate").await.ok();
    sandbox
        .apply(&(hook(&receiver.url(), "", "") + "http: {listen: '127.0.0.1:0'}"))
        .await;
    sandbox.run("pause hook").await.ok();
    sandbox.publish_orders(300).await;
    let mut before = sandbox.worker().await;
    cluster.down();
    let mut during = sandbox.start("run");
    let probes = [Http::of(&mut before).await, Http::of(&mut during).await];

    tokio::time::sleep(MINUTE).await;
    for http in &probes {
        assert_eq!(http.get("/healthz").await.0, 200);
        assert_eq!(http.get("/readyz").await.0, 503);
    }
    cluster.up();
    for http in &probes {
        http.wait_for("/readyz", 200, "ready").await;
    }
    sandbox.run("resume hook").await.ok();
    sandbox.wait_until_all_sent().await;
    assert_eq!(receiver.count(), 300);
}

async fn late_commit() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + NO_POLLING)).await;
    let _worker = sandbox.worker().await;
    let mut slow = sandbox.connection().await;
    slow.execute("BEGIN; SELECT outboxd.publish('order.late', 'slow', '1', '{}')")
        .await
        .unwrap();
    sandbox.publish_orders(300).await;
    sandbox.wait_until_all_sent().await;

    tokio::time::sleep(MINUTE).await;
    let readable = "SELECT min(event_id), count(*) FROM outboxd.read_events(0, 1000)";
    assert_eq!(sandbox.text(readable).await, "|0");
    slow.execute("COMMIT").await.unwrap();
    assert_eq!(
        receiver.wait_for(301).await[300].json()["type"],
        "order.late"
    );
    assert_eq!(sandbox.text(readable).await, "1|301");
}
