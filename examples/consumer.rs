//! A consumer: it reads the whole ledger in order, and prints a running total of the orders in it.
//!
//! With `DATABASE_URL` set: `cargo run --example consumer`, then the example `publish`. Ctrl-C
//! stops it.

use std::sync::atomic::{AtomicI64, Ordering};

use outboxd::{Consumer, ConsumerResult, Event, Worker};

static CENTS: AtomicI64 = AtomicI64::new(0);

#[derive(serde::Deserialize)]
struct Order {
    total_cents: Option<i64>,
}

async fn add(event: Event) -> ConsumerResult {
    if let Some(cents) = event.payload_as::<Order>()?.total_cents {
        let total = CENTS.fetch_add(cents, Ordering::Relaxed) + cents;
        println!("orders since the start come to {total} cents");
    }
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    let consumer = Consumer::new("running-total", add);
    let worker = Worker::from_yaml("")?.setup().consumer(consumer);
    worker.run(stop).await?;
    Ok(())
}
