//! Looking at the queue costs nothing for the lanes that wait, and hides nothing behind them.
//!
//! Cost is counted in pages, which a busy machine does not change. The tables are never analyzed,
//! so the planner has no statistics to go by.

use serde_json::{Value, json};

use crate::support::api::TOKENS;
use crate::support::{Sandbox, assert_has, assert_lacks};

const DUE_BACKLOG: &str = "SELECT outboxd.due_backlog('events_outbound')";
const GAUGES: &str = "SELECT due, suspended, floor(oldest_due_seconds / 3600)
                      FROM outboxd.pool_gauges('{}')";
const TOMORROW: &str = "now() + interval '1 day'";
const AN_HOUR_AGO: &str = "now() - interval '1 hour'";

async fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new(TOKENS).await;
    for table in [
        "dispatch_queue",
        "subscriptions",
        "endpoints",
        "destinations",
    ] {
        let sql = format!("ALTER TABLE outboxd.{table} SET (autovacuum_enabled = off)");
        sandbox.execute(&sql).await;
    }
    sandbox
}

/// Queues a row for each `n` of `range`, such as `1, 10`. The others are SQL expressions over `n`.
async fn queue(sandbox: &Sandbox, range: &str, destination: &str, tenant: &str, due_at: &str) {
    let sql = format!(
        "SET session_replication_role = replica;
         INSERT INTO outboxd.dispatch_queue (
             event_id, next_attempt_at, max_attempts, size_bytes, status, pool,
             destination, tenant, dispatch_type, target)
         SELECT n, {due_at}, 1, 1, 'queued', 'events_outbound',
                'webhook:' || {destination}, {tenant}, 'webhook_delivery', '{{}}'
         FROM generate_series({range}) n"
    );
    sandbox.administer(&sql).await;
}

/// Gives each tenant `tN` of `range` a reminder for the destination `webhook:eN`.
async fn queue_reminders(sandbox: &Sandbox, range: &str) {
    queue(sandbox, range, "'e' || n", "'t' || n", TOMORROW).await;
}

/// Gives each tenant `tN` of `range` the endpoint `eN`, and a subscription to it.
async fn define_endpoints(sandbox: &Sandbox, range: &str) {
    let sql = format!(
        "SET session_replication_role = replica;
         INSERT INTO outboxd.endpoints (name, tenant_id, origin, sealed, revision)
         SELECT 'e' || n, 't' || n, 'http://127.0.0.1:1', '', 1 FROM generate_series({range}) n;
         INSERT INTO outboxd.subscriptions (
             name, enabled, events, tenant_id, dispatch_type, target, delay, ordered, on_dead,
             max_attempts, from_config, destination, patterns)
         SELECT 's' || n, true, '{{a}}', 't' || n, 'webhook_delivery',
                jsonb_build_object('endpoint', 'e' || n), '0', false, 'block',
                1, false, 'webhook:e' || n, '{{a}}'
         FROM generate_series({range}) n"
    );
    sandbox.administer(&sql).await;
}

async fn pause(sandbox: &Sandbox, range: &str, destination: &str) {
    let sql = format!(
        "INSERT INTO outboxd.destinations (destination, paused_at)
         SELECT 'webhook:' || {destination}, now() FROM generate_series({range}) n"
    );
    sandbox.execute(&sql).await;
}

async fn pages_of_query(sandbox: &Sandbox, query: &str) -> u64 {
    // A connection's first call also reads the catalog.
    let first = format!("DO $$ BEGIN PERFORM * FROM ({query}) x; END $$");
    let explain = format!("{first}; EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {query}");
    let plans: Value = serde_json::from_str(&sandbox.text(&explain).await).unwrap();
    let pages = |key: &str| plans[0]["Plan"][key].as_u64().unwrap();
    pages("Shared Hit Blocks") + pages("Shared Read Blocks")
}

/// The pages of outboxd's tables and indexes that have been read so far. A session reports its
/// share at the latest when it ends.
async fn pages_so_far(sandbox: &Sandbox) -> i64 {
    let open = format!(
        "SELECT count(*) FROM pg_stat_activity
         WHERE datname = current_database()
           AND (application_name LIKE 'outboxd%' OR usename <> '{}')",
        sandbox.name
    );
    sandbox.wait_for(&open, "0").await;
    let sum = "SELECT sum(heap_blks_hit + heap_blks_read + idx_blks_hit + idx_blks_read)
               FROM pg_statio_user_tables";
    sandbox.text(sum).await.parse().unwrap()
}

async fn pages_of_command(sandbox: &Sandbox, arguments: &str) -> i64 {
    let before = pages_so_far(sandbox).await;
    sandbox.run(arguments).await.ok();
    pages_so_far(sandbox).await - before
}

fn row_of<'a>(page: &'a Value, destination: &str) -> &'a Value {
    let rows = page["destinations"].as_array().unwrap();
    let row = rows.iter().find(|row| row["destination"] == destination);
    row.unwrap_or_else(|| panic!("{destination} is not in {page}"))
}

#[tokio::test]
async fn the_gauges_are_exact_and_cheap_beside_lanes_that_are_due_later() {
    let sandbox = sandbox().await;
    queue_reminders(&sandbox, "1, 20000").await;
    assert_eq!(sandbox.text(DUE_BACKLOG).await, "0");

    // Three rows were due from the start, and two have a timer that has run out.
    queue(&sandbox, "1, 3", "'z'", "'t' || n", AN_HOUR_AGO).await;
    queue(&sandbox, "1, 2", "'y'", "''", "now() + interval '1 ms'").await;
    sandbox.wait_for(DUE_BACKLOG, "5").await;
    pause(&sandbox, "1, 1", "'y'").await;
    assert_eq!(sandbox.text(DUE_BACKLOG).await, "3");
    assert_eq!(sandbox.text(GAUGES).await, "3|2|1");
    for query in [DUE_BACKLOG, GAUGES] {
        let pages = pages_of_query(&sandbox, query).await;
        assert!(pages < 800, "{pages} pages for {query}");
    }
}

#[tokio::test]
async fn a_paused_backlog_hides_no_due_row_and_makes_none_up() {
    let sandbox = sandbox().await;
    pause(&sandbox, "1, 1", "'a'").await;
    queue(&sandbox, "1, 15000", "'a'", "'t' || n", "now()").await;
    let pages = pages_of_query(&sandbox, DUE_BACKLOG).await;
    assert!(pages < 50, "{pages} pages");

    // With these limits there are too many due rows to read, and now too many lanes as well.
    queue_reminders(&sandbox, "1, 20000").await;
    let backlog = "SELECT outboxd.due_backlog('events_outbound', 10)";
    assert_eq!(sandbox.text(backlog).await, "0");
    queue(&sandbox, "1, 1", "'z'", "''", AN_HOUR_AGO).await;
    assert_eq!(sandbox.text(backlog).await, "1");
    let counts = "SELECT due, suspended, floor(oldest_due_seconds / 3600), is_complete
                  FROM outboxd.count_due('events_outbound', 10, 10, 1)";
    assert_eq!(sandbox.text(counts).await, "1|10|1|t");
    let pages = pages_of_query(&sandbox, backlog).await;
    assert!(pages < 2000, "{pages} pages");
}

#[tokio::test]
async fn a_due_row_is_found_behind_more_paused_destinations_than_one_try_reads() {
    let sandbox = sandbox().await;
    pause(&sandbox, "1, 21000", "'e' || n").await;
    queue(&sandbox, "1, 21000", "'e' || n", "''", "now()").await;
    let backlog = "SELECT outboxd.due_backlog('events_outbound', 10)";
    assert_eq!(sandbox.text(backlog).await, "0");
    queue(&sandbox, "1, 1", "'z'", "''", "now()").await;
    assert_eq!(sandbox.text(backlog).await, "1");
}

#[tokio::test]
async fn due_backlog_does_not_read_the_runs_that_wait_for_other_events() {
    let sandbox = sandbox().await;
    sandbox
        .administer(
            "SET session_replication_role = replica;
             INSERT INTO outboxd.flow_waits (run_id, step, digest, tenant, since, until, taken)
             SELECT n, 'paid', sha256(n::text::bytea), 't' || n, now(), 'infinity', '{}'
             FROM generate_series(1, 20000) n;
             INSERT INTO outboxd.wait_notes (digest, event_id, tenant) VALUES ('other', 1, '')",
        )
        .await;
    assert_eq!(sandbox.text(DUE_BACKLOG).await, "0");
    let pages = pages_of_query(&sandbox, DUE_BACKLOG).await;
    assert!(pages < 50, "{pages} pages");
}

#[tokio::test]
async fn commands_read_no_more_when_three_times_as_many_tenants_wait() {
    let sandbox = sandbox().await;
    queue(&sandbox, "1, 1", "'e1'", "'t1'", TOMORROW).await;
    let commands = [
        "status",
        "doctor",
        "dispatches show 1",
        "pause e7",
        "resume e7",
    ];
    let mut costs = Vec::new();
    for range in ["1, 20000", "20001, 60000"] {
        queue_reminders(&sandbox, range).await;
        define_endpoints(&sandbox, range).await;
        for command in commands {
            costs.push(pages_of_command(&sandbox, command).await);
        }
    }
    let (before, after) = costs.split_at(commands.len());
    for (command, (before, after)) in commands.iter().zip(before.iter().zip(after)) {
        assert!(*before > 0, "no page of {command} was counted");
        // An index may gain a level, and the sample varies. One pass over the new rows of any of
        // the three tables would add over 400 pages.
        assert!(after - before < 300, "{command}: {before}, then {after}");
    }
    let stderr = sandbox.run("pause nobody").await.failed(1);
    assert_has(&stderr, "too many to list");
}

#[tokio::test]
async fn status_of_a_large_queue_names_every_trouble_and_says_what_it_estimates() {
    let sandbox = sandbox().await;
    queue(&sandbox, "1, 12000", "'busy'", "''", "now()").await;
    let few_lanes = sandbox.run("status --json").await.json();
    assert_eq!(few_lanes.get("partial"), None);
    assert_eq!(row_of(&few_lanes, "webhook:busy")["due"], 12000);

    queue_reminders(&sandbox, "1, 20000").await;
    queue(&sandbox, "1, 2", "'late'", "''", AN_HOUR_AGO).await;
    pause(&sandbox, "1, 1", "'e9999'").await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue SET status = 'dead' WHERE destination = 'webhook:e9998'",
        )
        .await;
    let reader = sandbox.role("reader").await;
    let status = sandbox.run_at(&reader, "status --json").await.json();
    assert_eq!(status["partial"], json!({"left_out": []}));
    assert_eq!(status["destinations"].as_array().unwrap().len(), 4);
    assert_eq!(row_of(&status, "webhook:e9999")["state"], "paused");
    assert_eq!(row_of(&status, "webhook:e9998")["dead"], 1);
    assert_eq!(row_of(&status, "webhook:late")["due"], 2);
    let pool = &status["pools"][2];
    assert_eq!(pool["due"], 12002);
    assert_eq!(pool["estimated"], json!(["scheduled"]));
    let scheduled = pool["scheduled"].as_i64().unwrap();
    assert!((16_000..24_000).contains(&scheduled), "{scheduled}");
    let doctor = sandbox.run_at(&reader, "doctor").await;
    assert_has(&doctor.stdout, "has 12002 dispatches due, and no worker");

    pause(&sandbox, "1, 150", "'e' || n").await;
    let text = sandbox.run("status").await.ok();
    assert_has(&text, &format!("~{scheduled}"));
    assert_has(&text, "There are more that are paused");

    let text = sandbox.run("status --exact").await.ok();
    assert_has(&text, " 19999 ");
    assert_lacks(&text, "~");
}

#[tokio::test]
async fn the_api_pages_and_searches_the_destinations_of_a_large_queue() {
    let sandbox = sandbox().await;
    queue_reminders(&sandbox, "1, 6000").await;
    queue(&sandbox, "1, 12000", "'shared'", "'t' || n", TOMORROW).await;
    queue(&sandbox, "1, 1", "'shared'", "'z'", AN_HOUR_AGO).await;
    pause(&sandbox, "5998, 5999", "'e' || n").await;
    sandbox.run("pause events_outbound").await.ok();
    let (_worker, api) = sandbox.api().await;

    let cases = [
        ("prefix=webhook:&limit=2", "e1 e10", true),
        ("after=webhook:e10&limit=2", "e100 e1000", true),
        ("prefix=webhook:e600", "e600 e6000", false),
        ("prefix=webhook:e600&after=webhook:e600", "e6000", false),
        ("troubled=true&limit=2", "e5998 e5999", true),
        ("troubled=true&after=webhook:e5999", "shared", false),
        ("troubled=true&exact=true", "e5998 e5999 shared", false),
    ];
    for (query, expected, has_more) in cases {
        let page = api.get(&format!("/v1/destinations?{query}")).await;
        let rows = page["destinations"].as_array().unwrap();
        let names: Vec<&str> = rows
            .iter()
            .map(|row| row["destination"].as_str().unwrap())
            .collect();
        assert_eq!(names.join(" ").replace("webhook:", ""), expected, "{query}");
        assert_eq!(page["has_more"], has_more, "{query}");
    }

    let page = api.get("/v1/destinations?prefix=webhook:s").await;
    let shared = row_of(&page, "webhook:shared");
    assert_eq!(shared["due"], 1);
    assert_eq!(shared["estimated"], json!(["scheduled"]));
    let page = api
        .get("/v1/destinations?prefix=webhook:s&exact=true")
        .await;
    let shared = row_of(&page, "webhook:shared");
    assert_eq!(shared["scheduled"], 12000);
    assert_eq!(shared.get("estimated"), None);
}
