//! Each role can do its job and no other, and none can change an event.

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::support::{Sandbox, assert_has, end_to_end, repository};

/// Whether the role of `url` may run `sql`. Any error other than a lack of privilege fails the
/// test.
async fn is_allowed(url: &str, sql: &str) -> bool {
    let mut connection = PgConnection::connect(url).await.unwrap();
    let outcome = sqlx::raw_sql(AssertSqlSafe(sql))
        .execute(&mut connection)
        .await;
    if let Err(error) = &outcome {
        let code = error.as_database_error().unwrap().code().unwrap();
        assert_eq!(code, "42501", "{error}");
    }
    outcome.is_ok()
}

#[tokio::test]
async fn the_main_job_passes_under_the_roles_of_the_grants_file() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .administer(&std::fs::read_to_string(repository("ops/grants.sql")).unwrap())
        .await;
    let member = async |access: &str| {
        sandbox
            .administer(&format!(
                "CREATE ROLE {}_{access} LOGIN IN ROLE outboxd_{access}",
                sandbox.name
            ))
            .await;
        sandbox
            .url
            .replacen(&sandbox.name, &format!("{}_{access}", sandbox.name), 1)
    };
    let publisher = member("publisher").await;
    let worker = member("worker").await;
    let reader = member("reader").await;
    end_to_end(&sandbox, [&sandbox.url, &publisher, &worker], "").await;
    for arguments in [
        "status",
        "dispatches list",
        "dispatches show 1",
        "apply --dry-run",
        "doctor",
    ] {
        sandbox.run_at(&reader, arguments).await.ok();
    }

    // What a worker does only after a fault, or after a while.
    sandbox.publish("plain", "{}").await;
    let expired = "status = 'processing', lease_until = now(), lease_token = 1, \
                   locked_by = 'x', locked_at = now()";
    sandbox
        .execute(&format!("UPDATE outboxd.dispatch_queue SET {expired}"))
        .await;
    for call in [
        "renew_leases(ARRAY(SELECT id FROM outboxd.dispatch_queue), '{1}', 0)",
        "recover_leases(1)",
        "expire_history(0)",
    ] {
        assert!(
            is_allowed(&worker, &format!("SELECT outboxd.{call}")).await,
            "{call}"
        );
    }
    let query = "SELECT status FROM outboxd.dispatch_queue";
    assert_eq!(sandbox.text(query).await, "queued");
}

#[tokio::test]
async fn no_role_can_do_more_than_its_job() {
    let sandbox = Sandbox::new("").await;
    let mut roles = Vec::new();
    for access in ["publisher", "reader", "worker", "scaler"] {
        roles.push((access, sandbox.role(access).await));
    }
    for (sql, allowed) in [
        (
            "SELECT outboxd.publish('a', 'a', '1', '{}')",
            "publisher worker",
        ),
        (
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
               VALUES (1, 'task', '{"task_name": "a"}')
               RETURNING id"#,
            "publisher worker",
        ),
        ("SELECT payload FROM outboxd.events", "reader worker"),
        ("SELECT * FROM outboxd.read_events(0, 1)", "reader worker"),
        (
            "SELECT target FROM outboxd.outbox_dispatches",
            "reader worker",
        ),
        ("SELECT outboxd.due_backlog('a')", "reader worker scaler"),
        ("UPDATE outboxd.dispatch_queue SET attempts = 0", "worker"),
        ("UPDATE outboxd.subscriptions SET enabled = false", ""),
        ("DELETE FROM outboxd.dispatch_history", ""),
        ("SELECT outboxd.grant_access(current_user, 'worker')", ""),
        ("SELECT setval('outboxd.event_ids', 1)", ""),
        ("INSERT INTO outboxd.events (event_id) VALUES (0)", ""),
        ("UPDATE outboxd.events SET payload = '{}'", ""),
        ("DELETE FROM outboxd.events", ""),
        ("TRUNCATE outboxd.events", ""),
        ("ALTER TABLE outboxd.events DISABLE TRIGGER append_only", ""),
    ] {
        for (access, url) in &roles {
            assert_eq!(
                is_allowed(url, sql).await,
                allowed.contains(access),
                "{access}: {sql}"
            );
        }
    }
    sandbox
        .execute(&format!(
            "SELECT outboxd.revoke_access('{}_worker')",
            sandbox.name
        ))
        .await;
    assert!(!is_allowed(&roles[2].1, "SELECT FROM outboxd.events").await);
}

#[tokio::test]
async fn a_worker_that_lacks_a_right_says_which_and_a_migration_restores_it() {
    let sandbox = Sandbox::new("").await;
    let stranger = sandbox.role("").await;
    let worker = sandbox.role("worker").await;
    let role = format!("{}_worker", sandbox.name);
    let stderr = sandbox.run_at(&stranger, "run").await.failed(1);
    assert_has(
        &stderr,
        &format!("grant_access('{}_', 'worker')", sandbox.name),
    );
    sandbox
        .execute(&format!(
            "REVOKE ALL ON FUNCTION outboxd.record_sent FROM {role}"
        ))
        .await;
    let refusal = sandbox.run_at(&worker, "run").await.failed(1);
    assert_has(
        &refusal,
        &format!(
            "lacks EXECUTE on record_sent; \
             as the schema's owner, run SELECT outboxd.grant_access('{role}', 'worker')"
        ),
    );
    let stdout = sandbox.run_at(&worker, "doctor").await.stdout;
    assert_has(&stdout, "FAIL  grants");
    sandbox.run("migrate").await.ok();
    sandbox.worker_with([("DATABASE_URL", worker)]).await;
}

#[tokio::test]
async fn a_new_role_with_an_old_name_gets_nothing_from_a_migration() {
    let sandbox = Sandbox::new("").await;
    sandbox.role("worker").await;
    let role = format!("{}_worker", sandbox.name);
    sandbox
        .administer(&format!(
            "DROP OWNED BY {role}; DROP ROLE {role}; CREATE ROLE {role}"
        ))
        .await;
    sandbox.run("migrate").await.ok();
    let query = format!("SELECT has_schema_privilege('{role}', 'outboxd', 'USAGE')");
    assert_eq!(sandbox.text(&query).await, "f");
}

#[tokio::test]
async fn a_publishers_own_cast_does_not_run_with_the_owners_rights() {
    let sandbox = Sandbox::new("").await;
    let url = sandbox.role("publisher").await;
    let mut publisher = PgConnection::connect(&url).await.unwrap();
    let own_cast = "CREATE TYPE pg_temp.own AS ENUM ('0190e3a0-0000-7000-8000-000000000001');
        CREATE FUNCTION pg_temp.as_text(pg_temp.own) RETURNS text LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'the cast ran as %', current_user; END $$;
        CREATE CAST (pg_temp.own AS text) WITH FUNCTION pg_temp.as_text AS IMPLICIT;
        SELECT outboxd.publish('a', 'a', '1', '{}', uid => enum_first(NULL::pg_temp.own))";
    let published = sqlx::raw_sql(own_cast).execute(&mut publisher).await;
    published.unwrap();
    let uid = sandbox.text("SELECT uid FROM outboxd.events").await;
    assert_eq!(uid, "0190e3a0-0000-7000-8000-000000000001");
}

#[tokio::test]
async fn no_function_with_the_owners_rights_lets_its_caller_choose_a_type_or_a_search_path() {
    let sandbox = Sandbox::new("").await;
    let definers = "SELECT proname FROM pg_proc p
                    WHERE pronamespace = 'outboxd'::regnamespace AND prosecdef";
    let open_path = "'search_path=pg_catalog, pg_temp' <> ALL (coalesce(proconfig, '{}'))";
    assert_eq!(
        sandbox.text(&format!("{definers} AND {open_path}")).await,
        ""
    );

    // The test above covers this one.
    let open_type = "EXISTS (SELECT FROM pg_type WHERE oid = ANY (proargtypes) AND typtype = 'p')";
    let with_open_type = sandbox.text(&format!("{definers} AND {open_type}")).await;
    assert_eq!(with_open_type, "publish");

    // A role could attach a trigger function to a table of its own, and feed it any row.
    let triggers = format!(
        "{definers} AND prorettype = 'trigger'::regtype AND has_function_privilege('{}_worker', oid, 'EXECUTE')",
        sandbox.name
    );
    sandbox.role("worker").await;
    assert_eq!(sandbox.text(&triggers).await, "");
}
