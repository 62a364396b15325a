//! A pause stops a pool or a destination on every worker, and nothing else.

use crate::support::{NO_POLLING, Receiver, Sandbox, assert_has, endpoints, hook};

const COUNTS: &str = "SELECT destination, status, count(*), max(attempts)
                      FROM outboxd.outbox_dispatches
                      GROUP BY 1, 2
                      ORDER BY 1, 2";

#[tokio::test]
async fn a_paused_destination_or_pool_keeps_its_backlog_until_it_is_resumed() {
    for (subject, name, state) in [
        ("--destination a", "webhook:a", "paused"),
        ("events_outbound", "events_outbound", "pool_paused"),
    ] {
        let receiver = Receiver::accepting().await;
        let config = endpoints([("a", receiver.url(), ""), ("b", receiver.url(), "")])
            .replace("webhook: b", "webhook: b, direction: change");
        // Without notifications or polls, only the pause's own checks can explain why delivery
        // resumes.
        let sandbox = Sandbox::new(&(config + "notify: false\n" + NO_POLLING)).await;
        let output = sandbox.run(&format!("pause {subject}")).await.ok();
        assert_has(&output, &format!("Paused {name}."));
        let output = sandbox.run(&format!("pause {subject}")).await.ok();
        assert_has(&output, "already paused");
        sandbox
            .publish_series(20, "CASE WHEN n % 2 = 0 THEN 'a' ELSE 'b' END", "n", "NULL")
            .await;
        let _workers = [sandbox.worker().await, sandbox.worker().await];
        sandbox
            .wait_for(COUNTS, "webhook:a|queued|10|0\nwebhook:b|sent|10|1")
            .await;
        sandbox.wait_for_state("webhook:a", state).await;

        let output = sandbox.run(&format!("resume {subject}")).await.ok();
        assert_eq!(output, format!("Resumed {name}.\n"));
        sandbox
            .wait_for(COUNTS, "webhook:a|sent|10|1\nwebhook:b|sent|10|1")
            .await;
    }
}

#[tokio::test]
async fn a_pause_in_the_middle_of_a_backlog_stops_every_worker_and_spends_nothing() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "rate: 500/s", "")).await;
    sandbox.publish_orders(20_000).await;
    let _workers = [sandbox.worker().await, sandbox.worker().await];
    receiver.wait_for(200).await;
    sandbox.run("pause hook").await.ok();
    let rows = "FROM outboxd.outbox_dispatches WHERE status <> 'sent'";
    sandbox
        .wait_for(
            &format!(
                "SELECT max(attempts),
                     now() > (SELECT paused_at + '2 s' FROM outboxd.destinations) {rows}"
            ),
            "0|t",
        )
        .await;
    let query = format!("SELECT 20000 - count(*), count(*) > 10000 {rows}");
    assert_eq!(
        sandbox.text(&query).await,
        format!("{}|t", receiver.count())
    );
}

#[tokio::test]
async fn an_unknown_or_ambiguous_name_is_refused() {
    let sandbox =
        Sandbox::new(&(hook("http://127.0.0.1:1", "", "pool: hook") + "pools: {hook: {}}")).await;
    let stderr = sandbox.run("pause --destination hok").await.failed(1);
    assert_has(&stderr, "did you mean `hook`?");
    let stderr = sandbox.run("pause hook").await.failed(2);
    assert_has(&stderr, "write --destination webhook:hook or --pool hook");
    sandbox.run("pause").await.failed(2);
    sandbox.run("pause --destination hook").await.ok();
    sandbox.wait_for_state("webhook:hook", "paused").await;
}

#[tokio::test]
async fn pruning_a_destination_says_that_it_has_a_backlog_and_keeps_it() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox.publish_orders(3).await;
    sandbox.write("outboxd.yaml", "");
    let output = sandbox.run("apply --prune").await.ok();
    assert_has(
        &output,
        "- destination webhook:hook; its backlog of 3 dispatches is kept",
    );
    sandbox.apply(&hook(&receiver.url(), "", "")).await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for(COUNTS, "webhook:hook|sent|3|1").await;
}
