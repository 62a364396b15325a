//! One test's database, owned by an ordinary role, and its folder with `outboxd.yaml`.

use std::path::{Path, PathBuf};

use sqlx::postgres::{PgPoolOptions, PgRow};
use sqlx::{AssertSqlSafe, Connection, FromRow, PgConnection, PgPool};
use tempfile::TempDir;
use tokio::process::Command;

use super::cluster::{Cluster, SHARED};
use super::{Finished, Running, eventually};

/// A test's database and folder. Commands run in the folder, as the database's owner.
pub struct Sandbox {
    pub db: PgPool,
    pub url: String,
    /// The name of the database and of its owner.
    pub name: String,
    admin_url: String,
    folder: TempDir,
}

/// The binary, in `folder`, with nothing of this process's environment but its path.
pub fn outboxd(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_outboxd"));
    command
        .current_dir(folder)
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap());
    command
}

impl Sandbox {
    /// A sandbox that is migrated and has `config` applied.
    pub async fn new(config: &str) -> Self {
        Self::with_types(config, "").await
    }

    /// A sandbox on the shared server, with no schema and no files.
    pub async fn empty() -> Self {
        Self::empty_on(&SHARED).await
    }

    /// A sandbox on `cluster`, with no schema and no files.
    pub async fn empty_on(cluster: &Cluster) -> Self {
        Self::created_with(cluster, "").await
    }

    /// An empty sandbox whose database has these options of `CREATE DATABASE`.
    pub async fn created_with(cluster: &Cluster, options: &str) -> Self {
        let name = format!("test_{:016x}", fastrand::u64(..));
        let mut admin = PgConnection::connect(&cluster.url("admin", "postgres"))
            .await
            .unwrap();
        for sql in [
            format!("CREATE ROLE {name} LOGIN"),
            format!("CREATE DATABASE {name} OWNER {name} {options}"),
        ] {
            sqlx::raw_sql(AssertSqlSafe(sql))
                .execute(&mut admin)
                .await
                .unwrap();
        }
        let url = cluster.url(&name, &name);
        let db = PgPoolOptions::new()
            .max_connections(16)
            .connect_lazy(&url)
            .unwrap();
        Self {
            db,
            url,
            admin_url: cluster.url("admin", &name),
            name,
            folder: TempDir::new().unwrap(),
        }
    }

    /// The path of a file in the sandbox's folder.
    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Writes a file in the sandbox's folder, creating folders as needed, and returns its path.
    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(file);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, contents).unwrap();
        path
    }

    /// Writes `config` to `outboxd.yaml` and applies it. Returns what `apply` printed.
    pub async fn apply(&self, config: &str) -> String {
        self.write("outboxd.yaml", config);
        self.run("apply").await.ok()
    }

    /// An `outboxd` command for this database. `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = outboxd(self.folder.path());
        command
            .args(arguments.split(' '))
            .env("DATABASE_URL", &self.url);
        command
    }

    /// Starts a command, and does not wait for it.
    pub fn start(&self, arguments: &str) -> Running {
        Running::start(&mut self.command(arguments))
    }

    /// Runs a command to its end.
    pub async fn run(&self, arguments: &str) -> Finished {
        self.start(arguments).finished().await
    }

    /// Starts a worker, and waits until it is running.
    pub async fn worker(&self) -> Running {
        self.worker_with::<&str>([]).await
    }

    /// Starts a worker with these environment variables, and waits until it is running.
    pub async fn worker_with<V: AsRef<std::ffi::OsStr>>(
        &self,
        variables: impl IntoIterator<Item = (&str, V)>,
    ) -> Running {
        let mut worker = Running::start(self.command("run").envs(variables));
        worker.says("is running").await;
        worker
    }

    /// Starts a worker that listens on a free port, and returns it with a client of that port.
    pub async fn listening_worker(&self) -> (Running, super::Http) {
        let mut worker = self.worker_with([("OUTBOXD_LISTEN", "127.0.0.1:0")]).await;
        let http = super::Http::of(&mut worker).await;
        (worker, http)
    }

    /// Creates a role with this kind of access, or with none if `access` is empty, and returns its
    /// URL.
    pub async fn role(&self, access: &str) -> String {
        let role = format!("{}_{access}", self.name);
        self.administer(&format!("CREATE ROLE {role} LOGIN")).await;
        if !access.is_empty() {
            self.execute(&format!(
                "SELECT outboxd.grant_access('{role}', '{access}')"
            ))
            .await;
        }
        self.url.replacen(&self.name, &role, 1)
    }

    /// A worker that will run in this process, on this database.
    pub fn embedded(&self, config: &str) -> outboxd::Worker {
        outboxd::Worker::from_yaml(&format!("{config}\ndatabase: {{url: '{}'}}", self.url)).unwrap()
    }

    /// Starts a program of `examples/`. A plain `cargo test` builds them, and so does
    /// `cargo build --examples`.
    pub fn example(&self, name: &str) -> Running {
        let program = Path::new(env!("CARGO_BIN_EXE_outboxd"))
            .with_file_name("examples")
            .join(name);
        assert!(program.exists(), "run `cargo build --examples` first");
        Running::start(
            Command::new(program)
                .env_clear()
                .env("DATABASE_URL", &self.url),
        )
    }

    /// A sandbox that is migrated and has `config` and these event types applied.
    pub async fn with_types(config: &str, types: &str) -> Self {
        let sandbox = Self::empty().await;
        sandbox.write("events/types.yaml", types);
        sandbox.run("migrate").await.ok();
        sandbox.apply(config).await;
        sandbox
    }

    /// Runs a command with another `DATABASE_URL`.
    pub async fn run_at(&self, url: &str, arguments: &str) -> Finished {
        Running::start(self.command(arguments).env("DATABASE_URL", url))
            .finished()
            .await
    }

    /// A connection of its own, for a transaction that stays open.
    pub async fn connection(&self) -> PgConnection {
        PgConnection::connect(&self.url).await.unwrap()
    }

    /// Runs statements as a superuser, for what only an administrator does.
    pub async fn administer(&self, sql: &str) {
        let mut admin = PgConnection::connect(&self.admin_url).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&mut admin)
            .await
            .unwrap();
    }

    /// Runs statements as the database's owner.
    pub async fn execute(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&self.db)
            .await
            .unwrap();
    }

    /// The SQLSTATE and message that a statement fails with.
    pub async fn refusal(&self, sql: &str) -> String {
        let error = sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&self.db)
            .await
            .expect_err(sql)
            .into_database_error()
            .unwrap();
        format!("{} {}", error.code().unwrap(), error.message())
    }

    /// The rows of a query, decoded as `T`.
    pub async fn rows<T: for<'r> FromRow<'r, PgRow> + Send + Unpin>(&self, sql: &str) -> Vec<T> {
        sqlx::query_as(AssertSqlSafe(sql))
            .fetch_all(&self.db)
            .await
            .unwrap()
    }

    /// The result as psql would show it unaligned: `|` between columns, and a line per row.
    pub async fn text(&self, sql: &str) -> String {
        use sqlx::Row;
        let rows = sqlx::raw_sql(AssertSqlSafe(sql))
            .fetch_all(&self.db)
            .await
            .unwrap();
        let cell = |row: &PgRow, index| {
            row.get_unchecked::<Option<String>, _>(index)
                .unwrap_or_default()
        };
        let line = |row: &PgRow| {
            (0..row.len())
                .map(|index| cell(row, index))
                .collect::<Vec<_>>()
                .join("|")
        };
        rows.iter().map(line).collect::<Vec<_>>().join("\n")
    }

    /// Waits until the `text` of a query is as expected. Prints each new result on the way.
    pub async fn wait_for(&self, sql: &str, expected: &str) {
        let mut shown = String::new();
        eventually(&format!("{sql} gives {expected}"), async || {
            let now = self.text(sql).await;
            if now != shown {
                println!("{sql}: {now}");
            }
            shown = now;
            shown == expected
        })
        .await;
    }

    /// The `text` of these columns of every dispatch, ordered by id.
    pub async fn dispatches(&self, columns: &str) -> String {
        self.text(&format!(
            "SELECT {columns} FROM outboxd.outbox_dispatches ORDER BY id"
        ))
        .await
    }

    /// Waits until `dispatches(columns)` is as expected.
    pub async fn wait_for_dispatches(&self, columns: &str, expected: &str) {
        self.wait_for(
            &format!("SELECT {columns} FROM outboxd.outbox_dispatches ORDER BY id"),
            expected,
        )
        .await;
    }

    /// Waits until every dispatch is `sent`.
    pub async fn wait_until_all_sent(&self) {
        self.wait_for(
            "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status <> 'sent'",
            "0",
        )
        .await;
    }

    /// Publishes one event on the aggregate `order/1`.
    pub async fn publish(&self, event_type: &str, payload: &str) {
        let publish = sqlx::query("SELECT outboxd.publish($1, 'order', '1', $2::jsonb)")
            .bind(event_type)
            .bind(payload);
        publish.execute(&self.db).await.unwrap();
    }

    /// Publishes `order.created` on aggregates 1 to `count`, each with its number as `n`.
    pub async fn publish_orders(&self, count: usize) {
        self.publish_series(count, "'order.created'", "n", "NULL")
            .await;
    }

    /// Publishes an event for each `n` from 1 to `count`, in one transaction. The type, aggregate
    /// id and tenant are SQL expressions over `n`, which is in the payload too.
    pub async fn publish_series(
        &self,
        count: usize,
        event_type: &str,
        aggregate_id: &str,
        tenant: &str,
    ) {
        self.execute(&format!(
            "SELECT count(*) FROM outboxd.publish_many((
                 SELECT jsonb_agg(jsonb_build_object(
                     'event_type', {event_type},
                     'aggregate_type', 'order',
                     'aggregate_id', {aggregate_id},
                     'tenant_id', {tenant},
                     'payload', jsonb_build_object('n', n)))
                 FROM generate_series(1, {count}) n))"
        ))
        .await;
    }

    /// Waits until `outboxd status` shows this state for a destination.
    pub async fn wait_for_state(&self, destination: &str, state: &str) {
        eventually(&format!("{destination} is {state}"), async || {
            let status = self.run("status --json").await.json();
            status["destinations"]
                .as_array()
                .unwrap()
                .iter()
                .any(|row| row["destination"] == destination && row["state"] == state)
        })
        .await;
    }
}
