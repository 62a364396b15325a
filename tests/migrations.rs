//! `migrate` is safe to run anywhere, at any time.

use crate::support::{Running, Sandbox, assert_has};

#[tokio::test]
async fn ten_at_once_apply_it_once_and_leave_the_applications_tables_alone() {
    let sandbox = Sandbox::empty().await;
    let own = sqlx::migrate::Migration::new(
        1,
        "own".into(),
        sqlx::migrate::MigrationType::Simple,
        sqlx::SqlStr::from_static("CREATE TABLE events (x int); INSERT INTO events VALUES (7)"),
        false,
    );
    let application = sqlx::migrate::Migrator::with_migrations(vec![own]);
    application.run(&sandbox.db).await.unwrap();

    let runs = futures_util::future::join_all((0..10).map(|_| sandbox.run("migrate --json"))).await;
    let from: Vec<_> = runs
        .into_iter()
        .map(|run| run.json()["from"].as_i64().unwrap())
        .collect();
    assert_eq!(
        from.iter().filter(|version| **version == 0).count(),
        1,
        "{from:?}"
    );

    application.run(&sandbox.db).await.unwrap();
    let query = "UPDATE events SET x = x + 1 RETURNING *";
    assert_eq!(sandbox.text(query).await, "8");
    let query = "SELECT description FROM _sqlx_migrations";
    assert_eq!(sandbox.text(query).await, "own");
    let public = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1";
    assert_eq!(sandbox.text(public).await, "_sqlx_migrations\nevents");
}

#[tokio::test]
async fn the_owner_of_a_ready_made_schema_needs_no_right_on_the_database() {
    let sandbox = Sandbox::empty().await;
    let name = &sandbox.name;
    sandbox
        .administer(&format!(
            "ALTER DATABASE {name} OWNER TO admin; CREATE SCHEMA outboxd AUTHORIZATION {name}"
        ))
        .await;
    assert_has(&sandbox.run("migrate").await.ok(), "Created");
}

#[tokio::test]
async fn commands_say_when_the_schema_is_missing_and_setup_makes_it() {
    let sandbox = Sandbox::empty().await;
    sandbox.write(
        "outboxd.yaml",
        "subscriptions: [{name: a, events: a, task: a}]",
    );
    for command in ["run", "status", "apply"] {
        let stderr = sandbox.run(command).await.failed(1);
        assert_has(&stderr, "run `outboxd migrate`");
    }
    sandbox.start("run --setup").says("is running").await;
    let query = "SELECT name FROM outboxd.event_subscriptions";
    assert_eq!(sandbox.text(query).await, "a");
}

#[tokio::test]
async fn a_dump_restores_and_goes_on_counting() {
    let source = Sandbox::new("subscriptions: [{name: a, events: '*', task: a}]").await;
    let copy = Sandbox::empty().await;
    source.publish("a", "{}").await;
    let mut restore = tokio::process::Command::new("sh");
    restore.args([
        "-c",
        r#""$0/pg_dump" --no-owner "$1" | "$0/psql" -q -v ON_ERROR_STOP=1 "$2""#,
    ]);
    restore
        .arg(crate::support::cluster::binaries())
        .args([&source.url, &copy.url]);
    Running::start(&mut restore).finished().await.ok();
    copy.publish("a", "{}").await;
    let query = "SELECT event_id, aggregate_seq FROM outboxd.events ORDER BY 1";
    assert_eq!(copy.text(query).await, "1|1\n2|2");
    assert_eq!(copy.dispatches("id").await, "1\n2");
}
