//! A projection: each customer's health, from 0 to 100, kept in a table that can be rebuilt from
//! the ledger.
//!
//! With `DATABASE_URL` set: `cargo run --example customer_health`. Start a second copy to see it
//! take over. Then:
//!
//! ```sh
//! outboxd publish payment.failed customer ann
//! psql "$DATABASE_URL" -c 'TABLE example_customer_health'
//! outboxd consumers reset customer-health   # rebuilds it
//! ```

use outboxd::sqlx::{self, PgPool};
use outboxd::{Consumer, ConsumerResult, Event, Transaction, Worker};

const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS example_customer_health (
        customer text PRIMARY KEY, score integer, events integer, last_seen_at timestamptz)";
const APPLY: &str = "
    INSERT INTO example_customer_health AS h VALUES ($1, 50 + $2, 1, $3)
    ON CONFLICT (customer) DO UPDATE
    SET score = least(greatest(h.score + $2, 0), 100), events = h.events + 1, last_seen_at = $3";

async fn apply(event: Event, mut transaction: Transaction) -> ConsumerResult {
    let change = match event.event_type.as_str() {
        "payment.succeeded" => 10,
        "payment.failed" => -20,
        "ticket.opened" => -5,
        _ => 1,
    };
    // This stores the event's time and not the clock's, so that a rebuild gives the same rows.
    sqlx::query(APPLY)
        .bind(&event.aggregate_id)
        .bind(change)
        .bind(event.occurred_at)
        .execute(&mut *transaction)
        .await?;
    Ok(())
}

async fn clear(mut transaction: Transaction) -> ConsumerResult {
    sqlx::query("DELETE FROM example_customer_health")
        .execute(&mut *transaction)
        .await?;
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let pool = PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    sqlx::query(TABLE).execute(&pool).await?;
    let health = Consumer::projection("customer-health", pool, apply, clear)
        .events("payment.*")
        .events("ticket.*")
        .batch_size(100);
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    let worker = Worker::from_yaml("worker: {lease: 2s}")?
        .setup()
        .consumer(health);
    worker.run(stop).await?;
    Ok(())
}
