//! A task whose writes happen exactly once: it adds each order to its tenant's revenue.
//!
//! With `DATABASE_URL` set: `cargo run --example transactional_task`, then the example `publish`.
//! Ctrl-C stops it.

use outboxd::sqlx::{self, PgPool};
use outboxd::{Task, TaskResult, Transaction, Verdict, Worker};

const CONFIG: &str =
    "subscriptions: [{name: example-revenue, events: order.created, task: add_revenue}]";
const ADD: &str = "INSERT INTO example_revenue AS r VALUES ($1, $2)
                   ON CONFLICT (tenant) DO UPDATE SET cents = r.cents + $2 RETURNING cents";

#[derive(serde::Deserialize)]
struct Order {
    total_cents: i64,
}

async fn add_revenue(task: Task<Order>, mut transaction: Transaction) -> TaskResult {
    let tenant = task.event.tenant_id.unwrap_or_default();
    let add = sqlx::query_scalar(ADD)
        .bind(&tenant)
        .bind(task.payload.total_cents);
    let cents: i64 = add.fetch_one(&mut *transaction).await?;
    println!("the revenue of {tenant} is {cents} cents");
    Ok(Verdict::delivered())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let pool = PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    sqlx::query(
        "CREATE TABLE IF NOT EXISTS example_revenue (tenant text PRIMARY KEY, cents bigint)",
    )
    .execute(&pool)
    .await?;
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    let worker =
        Worker::from_yaml(CONFIG)?
            .setup()
            .transactional_task("add_revenue", pool, add_revenue);
    worker.run(stop).await?;
    Ok(())
}
