//! A private PostgreSQL on loopback, which never outlives this process.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::home::Home;
use crate::config::DatabaseUrl;
use crate::store;

const START_DEADLINE: Duration = Duration::from_secs(120);

pub(super) struct Cluster {
    server: Child,
    /// Stops the server when its standard input closes, which happens even if this process is killed.
    watchdog: Child,
    url: String,
}

fn data_folder(home: &Home) -> PathBuf {
    home.folder().join("pgdata")
}

/// The major version that wrote the data, if there is any.
pub(super) fn data_version(home: &Home) -> Option<u32> {
    fs::read_to_string(data_folder(home).join("PG_VERSION"))
        .ok()?
        .trim()
        .parse()
        .ok()
}

impl Cluster {
    pub(super) async fn start(home: &Home, binaries: &Path) -> anyhow::Result<Self> {
        let (data, log_file) = (data_folder(home), home.folder().join("postgres.log"));
        if data_version(home).is_none() {
            create(home, binaries).await?;
        }
        let password = fs::read_to_string(data.join("outboxd_password"))
            .context("cannot read the private database's password")?;
        // The server of a run that was killed may still be on its way down.
        let pg_ctl = binaries.join("pg_ctl");
        if home
            .command(&pg_ctl)
            .arg("status")
            .arg("-D")
            .arg(&data)
            .output()
            .await?
            .status
            .success()
        {
            wait_until_stopped(&data).await;
        }

        let port = choose_port(&home.folder().join("port"))?;
        let log = File::create(&log_file)?;
        let mut watchdog = home.command("/bin/sh");
        watchdog
            .args(["-c", r#"read -r _; exec "$0" stop -D "$1" -m fast"#])
            .arg(pg_ctl)
            .arg(&data);
        let watchdog = watchdog
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let mut server = home.command(binaries.join("postgres"));
        server
            .arg("-D")
            .arg(&data)
            .args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k", ""]);
        let server = server.stdout(log.try_clone()?).stderr(log).spawn()?;

        let url = format!(
            "postgres://outboxd:{}@127.0.0.1:{port}/outboxd",
            password.trim()
        );
        let mut cluster = Self {
            server,
            watchdog,
            url,
        };
        if let Err(error) = cluster.wait_until_ready().await {
            cluster.stop().await;
            bail!(
                "PostgreSQL did not start: {error}\n{}",
                fs::read_to_string(log_file).unwrap_or_default().trim()
            );
        }
        Ok(cluster)
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    pub(super) async fn stop(mut self) {
        // `wait` closes the watchdog's standard input.
        let _ = self.watchdog.wait().await;
        if tokio::time::timeout(Duration::from_secs(5), self.server.wait())
            .await
            .is_err()
        {
            let _ = self.server.kill().await;
        }
    }

    async fn wait_until_ready(&mut self) -> anyhow::Result<()> {
        let (url, started) = (
            DatabaseUrl::parse(&self.url).map_err(anyhow::Error::msg)?,
            Instant::now(),
        );
        while let Err(error) = store::connect(&url, "dev").await {
            if error.is_misconfiguration()
                || self.server.try_wait()?.is_some()
                || started.elapsed() > START_DEADLINE
            {
                return Err(error.into());
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }
}

/// Makes the cluster beside its final place and then moves it there, so that half of one is never used.
/// The schema's owner is an ordinary role; the superuser has no password, and so no way in.
async fn create(home: &Home, binaries: &Path) -> anyhow::Result<()> {
    let draft = home.folder().join("pgdata.new");
    if draft.exists() {
        fs::remove_dir_all(&draft)?;
    }
    fs::create_dir(&draft)?;
    home.hand_over(&draft)?;
    let mut initdb = home.command(binaries.join("initdb"));
    initdb
        .args([
            "-U", "postgres", "-A", "reject", "-E", "UTF8", "--locale", "C", "-D",
        ])
        .arg(&draft);
    complete(&mut initdb, "").await.context("initdb failed")?;
    fs::write(
        draft.join("pg_hba.conf"),
        "host all all 127.0.0.1/32 scram-sha-256\n",
    )?;

    let password = uuid::Uuid::new_v4().simple().to_string();
    let script = format!(
        "CREATE ROLE outboxd LOGIN CREATEDB PASSWORD '{password}'\nCREATE DATABASE outboxd OWNER outboxd\n"
    );
    let mut single_user = home.command(binaries.join("postgres"));
    single_user
        .args(["--single", "-c", "exit_on_error=on", "-D"])
        .arg(&draft)
        .arg("postgres");
    complete(&mut single_user, &script)
        .await
        .context("the database could not be created")?;
    let password_file = draft.join("outboxd_password");
    let mut file = File::create(&password_file)?;
    file.write_all(password.as_bytes())
        .and_then(|()| file.sync_all())?;
    home.hand_over(&password_file)?;
    Ok(fs::rename(draft, data_folder(home))?)
}

async fn complete(command: &mut Command, input: &str) -> anyhow::Result<()> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    if let Some(mut stdin) = child.stdin.take() {
        stdin.write_all(input.as_bytes()).await?;
    }
    let output = child.wait_with_output().await?;
    anyhow::ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}

async fn wait_until_stopped(data: &Path) {
    let started = Instant::now();
    while data.join("postmaster.pid").exists() && started.elapsed() < Duration::from_secs(10) {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// The port of the last run if it is free, so that the printed URL stays good.
fn choose_port(file: &Path) -> std::io::Result<u16> {
    let last = fs::read_to_string(file)
        .ok()
        .and_then(|port| port.trim().parse().ok())
        .unwrap_or(0);
    let probe = TcpListener::bind((Ipv4Addr::LOCALHOST, last))
        .or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
    let port = probe.local_addr()?.port();
    fs::write(file, port.to_string()).map(|()| port)
}
