//! A detector that publishes `anomaly.detected` when one user fails to log in five times within
//! five minutes.
//!
//! It is a projection, so its window and its findings commit with its cursor, and a crash loses
//! neither. With `DATABASE_URL` set: `cargo run --example anomaly_detector`. Then:
//!
//! ```sh
//! for n in 1 2 3 4 5; do outboxd publish login.failed user ann --tier audit; done
//! outboxd events --type 'anomaly.*'
//! ```

use outboxd::sqlx::{self, PgPool};
use outboxd::{Consumer, ConsumerResult, Event, NewEvent, Transaction, Worker};

const THRESHOLD: i64 = 5;
/// Arbitrary bits, which turn the uid of a failed login into the uid of its finding.
const FINDING: u128 = 0x1c7e_59a3_d402_86fb;
const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS example_failed_logins (
        who text, at timestamptz, event_id bigint, PRIMARY KEY (who, event_id))";
/// Adds a failure, drops those that have left the window, and counts what is in the window.
const SLIDE: &str = "
    WITH added AS (
        INSERT INTO example_failed_logins VALUES ($1, $2, $3)
    ), dropped AS (
        DELETE FROM example_failed_logins WHERE who = $1 AND at <= $2 - interval '5 minutes'
    )
    SELECT count(*) + 1 FROM example_failed_logins
    WHERE who = $1 AND at > $2 - interval '5 minutes'";

async fn watch(event: Event, mut transaction: Transaction) -> ConsumerResult {
    let failures: i64 = sqlx::query_scalar(SLIDE)
        .bind(&event.aggregate_id)
        .bind(event.occurred_at)
        .bind(event.event_id)
        .fetch_one(&mut *transaction)
        .await?;
    if failures == THRESHOLD {
        let payload = serde_json::json!({
            "kind": "failed_logins",
            "user": event.aggregate_id,
            "failures": failures,
        });
        // The uid follows from that of the login, so a rebuild does not publish the finding again.
        let uid = uuid::Uuid::from_u128(event.uid.as_u128() ^ FINDING);
        let finding = NewEvent::new("anomaly.detected", "anomaly", uid, payload).uid(uid);
        // Inside a consumer, `publish` records the event in hand as the cause.
        outboxd::publish(&mut transaction, finding).await?;
    }
    Ok(())
}

async fn clear(mut transaction: Transaction) -> ConsumerResult {
    sqlx::query("DELETE FROM example_failed_logins")
        .execute(&mut *transaction)
        .await?;
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let pool = PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    sqlx::query(TABLE).execute(&pool).await?;
    let detector = Consumer::projection("failed-logins", pool, watch, clear).events("login.failed");
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    let worker = Worker::from_yaml("")?.setup().consumer(detector);
    worker.run(stop).await?;
    Ok(())
}
