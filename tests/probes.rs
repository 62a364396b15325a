//! A worker is healthy while its actors live, and ready while it can work.

use nix::sys::signal::Signal;

use crate::support::cluster::Cluster;
use crate::support::{Http, Manual, Sandbox, assert_has, assert_lacks, hook};

#[tokio::test]
async fn readiness_follows_the_database_the_schema_and_the_drain_while_health_holds() {
    let cluster = Cluster::start();
    let receiver = Manual::start().await;
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.write(
        "outboxd.yaml",
        hook(&receiver.url(), "", "") + "http: {listen: '127.0.0.1:0'}",
    );
    cluster.down();
    let mut worker = sandbox.start("run --setup");
    let http = Http::of(&mut worker).await;
    let wait_for_readiness = async |status, reason| {
        http.wait_for("/readyz", status, reason).await;
        assert_eq!(http.get("/healthz").await.0, 200);
    };
    wait_for_readiness(503, "waiting for the database").await;
    cluster.up();
    wait_for_readiness(200, "ready").await;
    http.wait_for_metrics(&["outboxd_database_up 1"]).await;

    cluster.down();
    wait_for_readiness(503, "unreachable").await;
    let page = http.wait_for_metrics(&["outboxd_database_up 0"]).await;
    assert_lacks(&page, "outboxd_pool_due");
    cluster.up();
    sandbox
        .execute("UPDATE outboxd.migrations SET success = version < 3")
        .await;
    wait_for_readiness(503, "schema").await;
    sandbox
        .execute("UPDATE outboxd.migrations SET success = true")
        .await;
    wait_for_readiness(200, "ready").await;

    sandbox.publish_orders(1).await;
    let call = receiver.next().await;
    worker.signal(Signal::SIGTERM);
    wait_for_readiness(
        503,
        r#""code":"not_ready","detail":"the worker is draining""#,
    )
    .await;
    call.answer(200).await;
    worker.finished().await.ok();
}

#[tokio::test]
async fn a_taken_port_is_an_error_and_an_unknown_route_a_problem() {
    let sandbox = Sandbox::new("").await;
    let (_worker, http) = sandbox.listening_worker().await;
    http.wait_for("/nothing", 404, r#""code":"not_found""#)
        .await;
    let address = http.url.trim_start_matches("http://");
    let stderr = sandbox
        .run(&format!("run --listen {address}"))
        .await
        .failed(1);
    assert_has(&stderr, &format!("cannot listen on {address}"));
}

#[tokio::test]
async fn a_worker_that_loses_its_rights_is_not_ready() {
    let sandbox = Sandbox::new("").await;
    let url = sandbox.role("worker").await;
    let mut worker = sandbox
        .worker_with([("DATABASE_URL", &*url), ("OUTBOXD_LISTEN", "127.0.0.1:0")])
        .await;
    let http = Http::of(&mut worker).await;
    http.wait_for("/readyz", 200, "ready").await;
    sandbox
        .execute(&format!(
            "REVOKE ALL ON FUNCTION outboxd.claim FROM {}_worker",
            sandbox.name
        ))
        .await;
    http.wait_for("/readyz", 503, "not granted").await;
}
