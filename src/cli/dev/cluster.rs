//! A private PostgreSQL on loopback, which never outlives this process.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::home::Home;
use crate::config::DatabaseUrl;
use crate::store;

const START_TIMEOUT: Duration = Duration::from_secs(120);
/// How long the server may take to end after `pg_ctl stop` has, before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to wait for the server of an earlier run to end.
const EARLIER_SERVER_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The file in the data folder that has the password of the role `outboxd`.
const PASSWORD_FILE: &str = "outboxd_password";

pub(super) struct Cluster {
    server: Child,
    /// A shell that stops the server when its standard input closes. The system closes that pipe
    /// even if this process is killed.
    watchdog: Child,
    url: String,
}

impl Cluster {
    /// Starts the server, after creating its data if there is none.
    pub(super) async fn start(home: &Home, binaries: &Path) -> anyhow::Result<Self> {
        if home.data_version().is_none() {
            create(home, binaries).await?;
        }
        let password = fs::read_to_string(home.data_folder().join(PASSWORD_FILE))
            .context("cannot read the private database's password")?;
        let password = password.trim();
        wait_for_earlier_server(home, binaries).await?;

        let port = choose_port(&home.folder().join("port"))?;
        let log_file = home.folder().join("postgres.log");
        let log = File::create(&log_file)?;
        // The watchdog starts first, so that there is never a server without one.
        let watchdog = start_watchdog(home, binaries)?;
        let server = start_server(home, binaries, port, log)?;
        let mut cluster = Self {
            server,
            watchdog,
            url: format!("postgres://outboxd:{password}@127.0.0.1:{port}/outboxd"),
        };
        if let Err(error) = cluster.wait_until_ready().await {
            cluster.stop().await;
            let log = fs::read_to_string(log_file).unwrap_or_default();
            bail!("PostgreSQL did not start: {error}\n{}", log.trim());
        }
        Ok(cluster)
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    pub(super) async fn stop(mut self) {
        // `wait` closes the watchdog's standard input, which makes it stop the server.
        let _ = self.watchdog.wait().await;
        let ended = tokio::time::timeout(STOP_TIMEOUT, self.server.wait()).await;
        if ended.is_err() {
            let _ = self.server.kill().await;
        }
    }

    async fn wait_until_ready(&mut self) -> anyhow::Result<()> {
        let url = DatabaseUrl::parse(&self.url).map_err(anyhow::Error::msg)?;
        let started = Instant::now();
        while let Err(error) = store::connect(&url, "dev").await {
            let has_ended = self.server.try_wait()?.is_some();
            if error.is_misconfiguration() || has_ended || started.elapsed() > START_TIMEOUT {
                return Err(error.into());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }
}

fn start_watchdog(home: &Home, binaries: &Path) -> std::io::Result<Child> {
    home.command("/bin/sh")
        .args(["-c", r#"read -r _; exec "$0" stop -D "$1" -m fast"#])
        .arg(binaries.join("pg_ctl"))
        .arg(home.data_folder())
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
}

fn start_server(home: &Home, binaries: &Path, port: u16, log: File) -> std::io::Result<Child> {
    home.command(binaries.join("postgres"))
        .arg("-D")
        .arg(home.data_folder())
        .args(["-h", "127.0.0.1", "-p", &port.to_string()])
        // No Unix socket.
        .args(["-k", ""])
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()
}

/// If an earlier run was killed, its watchdog may still be stopping its server.
async fn wait_for_earlier_server(home: &Home, binaries: &Path) -> std::io::Result<()> {
    let data = home.data_folder();
    let mut pg_ctl = home.command(binaries.join("pg_ctl"));
    let output = pg_ctl.args(["status", "-D"]).arg(&data).output().await?;
    let is_running = output.status.success();
    if is_running {
        let started = Instant::now();
        while data.join("postmaster.pid").exists() && started.elapsed() < EARLIER_SERVER_TIMEOUT {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
    Ok(())
}

/// Chooses the port of the last run if that is free, so that the URL which that run printed still
/// works. `file` remembers the port.
fn choose_port(file: &Path) -> std::io::Result<u16> {
    const ANY_FREE_PORT: u16 = 0;
    let remembered = fs::read_to_string(file).unwrap_or_default();
    let last_port = remembered.trim().parse().unwrap_or(ANY_FREE_PORT);
    let probe = TcpListener::bind((Ipv4Addr::LOCALHOST, last_port))
        .or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, ANY_FREE_PORT)))?;
    let port = probe.local_addr()?.port();
    fs::write(file, port.to_string())?;
    Ok(port)
}

/// Creates the data in another folder and then moves it into place, so that a half-made cluster is
/// never used.
async fn create(home: &Home, binaries: &Path) -> anyhow::Result<()> {
    let draft = home.folder().join("pgdata.new");
    if draft.exists() {
        fs::remove_dir_all(&draft)?;
    }
    fs::create_dir(&draft)?;
    home.give_to_server_user(&draft)?;

    let mut initdb = home.command(binaries.join("initdb"));
    initdb.args(["-U", "postgres", "-A", "reject"]);
    initdb.args(["-E", "UTF8", "--locale", "C"]);
    initdb.arg("-D").arg(&draft);
    run_to_end(&mut initdb, "").await.context("initdb failed")?;
    // Every login needs a password. The superuser has none, and so it has no way in.
    let access_rule = "host all all 127.0.0.1/32 scram-sha-256\n";
    fs::write(draft.join("pg_hba.conf"), access_rule)?;

    create_database(home, binaries, &draft).await?;
    fs::rename(draft, home.data_folder())?;
    Ok(())
}

/// Creates the database and its owner, an ordinary role, and stores the role's password.
async fn create_database(home: &Home, binaries: &Path, data: &Path) -> anyhow::Result<()> {
    let password = uuid::Uuid::new_v4().simple().to_string();
    let script = format!(
        "CREATE ROLE outboxd LOGIN CREATEDB PASSWORD '{password}'\n\
         CREATE DATABASE outboxd OWNER outboxd\n"
    );
    let mut single_user = home.command(binaries.join("postgres"));
    single_user
        .args(["--single", "-c", "exit_on_error=on", "-D"])
        .arg(data)
        .arg("postgres");
    run_to_end(&mut single_user, &script)
        .await
        .context("the database could not be created")?;

    let password_file = data.join(PASSWORD_FILE);
    let mut file = File::create(&password_file)?;
    file.write_all(password.as_bytes())?;
    file.sync_all()?;
    home.give_to_server_user(&password_file)?;
    Ok(())
}

/// Runs a command with `input` as its standard input. If it fails, the error is its standard error.
async fn run_to_end(command: &mut Command, input: &str) -> anyhow::Result<()> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    if let Some(mut stdin) = child.stdin.take() {
        stdin.write_all(input.as_bytes()).await?;
    }
    let output = child.wait_with_output().await?;
    if !output.status.success() {
        bail!("{}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}
