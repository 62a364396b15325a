//! `migrate` keeps the functions, views, triggers and privileges of `schema/` current.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use tokio::process::Command;

use crate::support::{Running, Sandbox, assert_has, cluster, repository};

const KINDS_OF_ACCESS: [&str; 5] = ["publisher", "reader", "consumer", "scaler", "worker"];

const REPLACE_FUNCTION: &str = "
    CREATE OR REPLACE FUNCTION outboxd.fail_conflict() RETURNS bigint
    LANGUAGE plpgsql AS $$ BEGIN RAISE 'another text'; END $$";
const HAS_ANOTHER_TEXT: &str =
    "SELECT prosrc LIKE '%another text%' FROM pg_proc WHERE proname = 'fail_conflict'";

/// The dump of each released schema.
fn released_dumps() -> Vec<PathBuf> {
    let folder = std::fs::read_dir(repository("tests/fixtures/releases")).unwrap();
    let dumps: Vec<PathBuf> = folder.map(|entry| entry.unwrap().path()).collect();
    assert!(!dumps.is_empty());
    dumps
}

/// A database as a release left it.
async fn restored(dump: &Path) -> Sandbox {
    let sandbox = Sandbox::empty().await;
    let mut restore = Command::new("sh");
    restore
        .args([
            "-ec",
            r#"gzip -dc "$2" | "$0/psql" -q -v ON_ERROR_STOP=1 "$1""#,
        ])
        .arg(cluster::binaries())
        .arg(&sandbox.url)
        .arg(dump);
    Running::start(&mut restore).finished().await.ok();
    sandbox
}

/// A database of the first release, whose functions all came from its migrations.
pub async fn first_release() -> Sandbox {
    restored(&repository("tests/fixtures/releases/schema_19.sql.gz")).await
}

/// Each definition, owner and grant in the schema, as pg_dump writes them. The history's partitions
/// are left out, as they depend on the date.
async fn catalog(sandbox: &Sandbox) -> BTreeSet<String> {
    let mut dump = Command::new(cluster::binaries().join("pg_dump"));
    dump.args(["--schema-only", "--schema=outboxd"])
        .arg("--exclude-table=outboxd.dispatch_history_*")
        .arg(&sandbox.url);
    let text = Running::start(&mut dump).finished().await.ok();
    let text = text.replace(&sandbox.name, "OWNER");

    let mut entries = BTreeSet::new();
    for entry in text.split("\n-- Name: ").skip(1) {
        // pg_dump ends with a random key.
        let lines = entry
            .lines()
            .filter(|line| !line.starts_with("\\unrestrict"));
        if entry.contains("; Type: ACL;") {
            // An object's grants are listed in the order in which they were made.
            entries.extend(lines.map(str::to_owned));
        } else {
            entries.insert(lines.collect::<Vec<_>>().join("\n"));
        }
    }
    entries
}

async fn assert_same_catalog(upgraded: &Sandbox, fresh: &Sandbox) {
    let upgraded = catalog(upgraded).await;
    let fresh = catalog(fresh).await;
    let has = |text: &str| fresh.iter().any(|entry| entry.contains(text));
    assert!(has("CREATE FUNCTION outboxd.publish("));
    assert!(has("TO OWNER_worker"));

    let only_upgraded: Vec<_> = upgraded.difference(&fresh).collect();
    let only_fresh: Vec<_> = fresh.difference(&upgraded).collect();
    assert_eq!(only_upgraded, only_fresh);
}

async fn add_a_role_of_each_kind(sandbox: &Sandbox) {
    for access in KINDS_OF_ACCESS {
        sandbox.role(access).await;
    }
}

async fn fresh_with_roles() -> Sandbox {
    let sandbox = Sandbox::empty().await;
    sandbox.run("migrate").await.ok();
    add_a_role_of_each_kind(&sandbox).await;
    sandbox
}

#[tokio::test]
async fn a_fresh_database_and_an_upgraded_one_have_the_same_catalog_and_grants() {
    let fresh = fresh_with_roles().await;
    for dump in released_dumps() {
        let upgraded = restored(&dump).await;
        add_a_role_of_each_kind(&upgraded).await;
        upgraded.run("migrate").await.ok();
        assert_same_catalog(&upgraded, &fresh).await;
    }
}

#[tokio::test]
async fn applying_every_file_again_changes_nothing() {
    let again = fresh_with_roles().await;
    again
        .execute("UPDATE outboxd.schema_files SET checksum = ''")
        .await;
    assert_eq!(again.run("migrate --json").await.json()["code"], "updated");
    assert_same_catalog(&again, &fresh_with_roles().await).await;
}

#[tokio::test]
async fn migrate_gives_a_role_back_what_a_restore_without_grants_took() {
    let sandbox = Sandbox::new("").await;
    let worker_url = sandbox.role("worker").await;
    let role = format!("{}_worker", sandbox.name);
    sandbox
        .execute(&format!(
            "REVOKE ALL ON ALL TABLES IN SCHEMA outboxd FROM PUBLIC, {role}"
        ))
        .await;
    sandbox.run_at(&worker_url, "status").await.failed(1);

    sandbox.run("migrate").await.ok();
    sandbox.run_at(&worker_url, "status").await.ok();
}

#[tokio::test]
async fn a_publish_many_that_an_upgrade_overtakes_still_checks_expected_seq() {
    let sandbox = first_release().await;
    let old_text = "SELECT pg_get_functiondef('outboxd.append_many'::regproc)";
    let old_text = sandbox.text(old_text).await;
    sandbox.run("migrate").await.ok();

    // A call that is running keeps its old text, and calls the new text of the other functions.
    sandbox.execute(&old_text).await;
    let call = r#"SELECT outboxd.publish_many('[{"event_type": "a", "aggregate_type": "a",
        "aggregate_id": "new", "payload": {}, "expected_seq": 99}]')"#;
    assert_has(&sandbox.refusal(call).await, "expected_seq is 99");
}

#[tokio::test]
async fn what_an_administrators_migrate_makes_belongs_to_the_schemas_owner() {
    let upgraded = first_release().await;
    add_a_role_of_each_kind(&upgraded).await;
    let admin_url = cluster::SHARED.url("admin", &upgraded.name);
    upgraded.run_at(&admin_url, "migrate").await.ok();
    assert_same_catalog(&upgraded, &fresh_with_roles().await).await;
}

#[tokio::test]
async fn every_function_view_and_trigger_has_its_text_in_the_schema_folder() {
    let mut text = String::new();
    for file in std::fs::read_dir(repository("schema")).unwrap() {
        text += &std::fs::read_to_string(file.unwrap().path()).unwrap();
    }
    let sandbox = Sandbox::empty().await;
    sandbox.run("migrate").await.ok();

    // Overloads, and triggers of one name on several tables, are counted.
    let definitions: Vec<(String, i64)> = sandbox
        .rows(
            "SELECT start, count(*) FROM (
                 SELECT 'CREATE OR REPLACE FUNCTION outboxd.' || proname || '('
                 FROM pg_proc WHERE pronamespace = 'outboxd'::regnamespace
                     -- One statement in a loop makes the functions for both kinds of id.
                     AND NOT (proname = 'publish' AND proargtypes[2] = 'uuid'::regtype)
                 UNION ALL
                 SELECT 'CREATE OR REPLACE VIEW outboxd.' || relname || ' '
                 FROM pg_class WHERE relnamespace = 'outboxd'::regnamespace AND relkind = 'v'
                 UNION ALL
                 SELECT CASE tgconstraint WHEN 0 THEN 'REPLACE' ELSE 'CONSTRAINT' END
                        || ' TRIGGER ' || tgname || ' '
                 FROM pg_trigger WHERE NOT tgisinternal
             ) definition (start) GROUP BY start",
        )
        .await;
    assert!(definitions.len() > 100, "{}", definitions.len());
    for (start, count) in definitions {
        assert_eq!(text.matches(&start).count() as i64, count, "{start}");
    }
}

#[tokio::test]
async fn only_its_owner_and_granted_roles_may_call_a_function() {
    let sandbox = Sandbox::empty().await;
    sandbox.run("migrate").await.ok();
    let open_to_everyone = "SELECT proname FROM pg_proc
         WHERE pronamespace = 'outboxd'::regnamespace
           AND has_function_privilege('public', oid, 'EXECUTE')";
    assert_eq!(sandbox.text(open_to_everyone).await, "");
}

#[tokio::test]
async fn a_changed_file_is_applied_again_and_keeps_the_grants_that_were_made_by_hand() {
    let sandbox = Sandbox::new("").await;
    sandbox.role("").await;
    let role = format!("{}_", sandbox.name);
    sandbox.execute(REPLACE_FUNCTION).await;
    sandbox
        .execute(&format!(
            "GRANT EXECUTE ON FUNCTION outboxd.fail_conflict TO {role};
             UPDATE outboxd.schema_files SET revision = revision - 1;
             UPDATE outboxd.schema_files SET checksum = '' WHERE name = 'ledger'"
        ))
        .await;
    assert_has(&sandbox.run("run").await.failed(1), "run `outboxd migrate`");

    // Replacing functions needs no lock on a table, so an open publish is not in the way.
    let mut publisher = sandbox.connection().await;
    let open_publish = sqlx::raw_sql("BEGIN; SELECT outboxd.publish('a', 'a', '1', '{}')");
    open_publish.execute(&mut publisher).await.unwrap();
    let migrated = sandbox.run("migrate --lock-wait 0s --json").await.json();

    assert_eq!(migrated["code"], "updated");
    assert_eq!(sandbox.text(HAS_ANOTHER_TEXT).await, "f");
    let may_call =
        format!("SELECT has_function_privilege('{role}', 'outboxd.fail_conflict()', 'EXECUTE')");
    assert_eq!(sandbox.text(&may_call).await, "t");
    let again = sandbox.run("migrate --json").await.json();
    assert_eq!(again["code"], "unchanged");
}

#[tokio::test]
async fn an_older_program_never_puts_its_text_back() {
    let later_code = "UPDATE outboxd.schema_files SET revision = revision + 1";
    let later_migration = "INSERT INTO outboxd.migrations
         SELECT max(version) + 1, 'later', now(), true, '', 0 FROM outboxd.migrations";
    for later_release in [later_code, later_migration] {
        let sandbox = Sandbox::new("").await;
        sandbox.execute(REPLACE_FUNCTION).await;
        sandbox
            .execute("UPDATE outboxd.schema_files SET checksum = ''")
            .await;
        sandbox.execute(later_release).await;

        assert_has(&sandbox.run("migrate").await.ok(), "from a newer outboxd");
        sandbox.start("run --setup").says("is running").await;
        assert_eq!(sandbox.text(HAS_ANOTHER_TEXT).await, "t", "{later_release}");
    }
}
