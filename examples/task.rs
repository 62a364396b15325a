//! A worker with a task of its own.
//!
//! With `DATABASE_URL` set: `cargo run --example task`, then the example `publish`. Ctrl-C stops
//! it.

use std::time::Duration;

use outboxd::{Task, TaskResult, Verdict, Worker};

const CONFIG: &str =
    "subscriptions: [{name: example-invoices, events: order.created, task: invoice}]";

#[derive(serde::Deserialize)]
struct Order {
    total_cents: i64,
}

async fn invoice(task: Task<Order>) -> TaskResult {
    if task.payload.total_cents < 0 {
        return Ok(Verdict::rejected("the total is negative"));
    }
    tokio::select! {
        // The slow work goes here.
        () = tokio::time::sleep(Duration::from_millis(200)) => {}
        () = task.cancellation.cancelled() => return Err("interrupted".into()),
    }
    println!(
        "invoiced order {} for {} cents",
        task.event.aggregate_id, task.payload.total_cents
    );
    Ok(Verdict::delivered())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    let worker = Worker::from_yaml(CONFIG)?
        .setup()
        .task("invoice", invoice)
        .pin("invoice", "invoices");
    worker.run(stop).await?;
    Ok(())
}
