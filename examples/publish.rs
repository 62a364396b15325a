//! Commits an order and its event together.
//!
//! With `DATABASE_URL` naming a migrated database: `cargo run --example publish`.

use outboxd::NewEvent;
use outboxd::sqlx::{self, PgPool};
use serde_json::json;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let pool = PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    sqlx::query(
        "CREATE TABLE IF NOT EXISTS example_orders (id bigserial PRIMARY KEY, total_cents bigint)",
    )
    .execute(&pool)
    .await?;

    let mut transaction = pool.begin().await?;
    let insert =
        sqlx::query_scalar("INSERT INTO example_orders (total_cents) VALUES (1200) RETURNING id");
    let order_id: i64 = insert.fetch_one(&mut *transaction).await?;
    let payload = json!({"total_cents": 1200});
    let event = NewEvent::new("order.created", "order", order_id, payload).tenant_id("acme");
    let event_id = outboxd::publish(&mut transaction, event).await?;
    transaction.commit().await?;

    println!("order {order_id} is committed, with event {event_id}");
    Ok(())
}
