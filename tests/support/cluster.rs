//! A throwaway PostgreSQL on loopback.
//!
//! Unit tests include this file by `#[path]`, so it must use nothing else from `tests/support`.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use nix::unistd::{User, geteuid};

/// The server that tests share. A test that stops its server starts a `Cluster` of its own.
pub static SHARED: LazyLock<Cluster> = LazyLock::new(Cluster::start);

/// A running server whose superuser is `admin`. It trusts every login.
pub struct Cluster {
    pub port: u16,
    /// It has the data, and the socket.
    pub folder: PathBuf,
    /// Stops the server and removes its files when its standard input closes, however this process
    /// ends.
    watchdog: Child,
}

/// The folder of PostgreSQL's programs: `PG_BIN`, else Debian's newest, else wherever `initdb` is
/// on the path.
pub fn binaries() -> PathBuf {
    let debian = (15..40)
        .rev()
        .map(|version| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin")));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let chosen = std::env::var_os("PG_BIN").map(PathBuf::from);
    let mut folders = chosen
        .into_iter()
        .chain(debian)
        .chain(std::env::split_paths(&path));
    folders
        .find(|folder| folder.join("initdb").exists())
        .expect("PostgreSQL is installed; ops/test installs it")
}

/// A command that runs as `nobody` if the tests run as root, because PostgreSQL refuses to run as
/// root.
pub fn unprivileged(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command.current_dir("/").process_group(0);
    if geteuid().is_root() {
        let nobody = User::from_name("nobody").unwrap().unwrap();
        command.uid(nobody.uid.as_raw()).gid(nobody.gid.as_raw());
    }
    command
}

/// A loopback port on which nothing listens at the moment.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

/// Runs a command to its end, and fails the test unless it succeeds.
fn complete(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

impl Cluster {
    /// Creates an empty server and starts it on a free port.
    pub fn start() -> Self {
        let options = [
            "-U",
            "admin",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--locale",
            "C",
            "--no-sync",
            "-D",
        ];
        Self::made_by(unprivileged(binaries().join("initdb")).args(options))
    }

    /// A streaming standby of this server.
    pub fn standby(&self) -> Self {
        let options = [
            "-d",
            &self.url("admin", "postgres"),
            "-R",
            "-c",
            "fast",
            "--no-sync",
            "-D",
        ];
        Self::made_by(unprivileged(binaries().join("pg_basebackup")).args(options))
    }

    /// Runs `command` with a new data folder as its last argument, and starts a server there.
    fn made_by(command: &mut Command) -> Self {
        let folder = std::env::temp_dir().join(format!("outboxd-test-{:016x}", fastrand::u64(..)));
        let mut watchdog = unprivileged("/bin/sh");
        watchdog.args([
            "-c",
            r#"read -r _; "$0" stop -D "$1" -m immediate; rm -rf "$1""#,
        ]);
        watchdog
            .arg(binaries().join("pg_ctl"))
            .arg(&folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let mut cluster = Self {
            port: 0,
            watchdog: watchdog.spawn().unwrap(),
            folder,
        };

        complete(command.arg(&cluster.folder));
        cluster.port = free_port();
        cluster.up();
        cluster
    }

    /// Starts the server, and waits until it accepts connections.
    pub fn up(&self) {
        // No test cuts the machine's power, so none needs fsync.
        let options = format!(
            "-h 127.0.0.1 -p {} -k {} -N 400 -c fsync=off -c max_prepared_transactions=4",
            self.port,
            self.folder.display()
        );
        complete(
            self.pg_ctl("start")
                .args(["-o", &options, "-l"])
                .arg(self.folder.join("log")),
        );
    }

    /// Stops the server cleanly.
    pub fn down(&self) {
        complete(self.pg_ctl("stop").args(["-m", "fast"]));
    }

    /// Stops the server without a checkpoint, so that it has to recover when it starts again.
    pub fn crash(&self) {
        complete(self.pg_ctl("stop").args(["-m", "immediate"]));
    }

    /// Makes this standby a primary.
    pub fn promote(&self) {
        complete(&mut self.pg_ctl("promote"));
    }

    /// Makes this primary read-only, and leaves its connections open.
    pub fn demote(&self) {
        // A standby's settings are added to its copy of this file, so the line must end.
        self.write(
            "postgresql.auto.conf",
            "default_transaction_read_only = on\n",
        );
        complete(&mut self.pg_ctl("reload"));
    }

    /// Makes a primary of a standby that was copied from a demoted server.
    pub fn promote_after_demotion(&self) {
        self.promote();
        self.write("postgresql.auto.conf", "");
        complete(&mut self.pg_ctl("reload"));
    }

    /// Replaces a file of the data folder with one that only the server's user can read.
    pub fn write(&self, file: &str, contents: &str) {
        let script = r#"umask 077; printf %s "$1" > "$0""#;
        complete(
            unprivileged("/bin/sh")
                .args(["-c", script])
                .arg(self.folder.join(file))
                .arg(contents),
        );
    }

    /// The URL with which `user` connects to `database`.
    pub fn url(&self, user: &str, database: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/{database}", self.port)
    }

    fn pg_ctl(&self, verb: &str) -> Command {
        let mut command = unprivileged(binaries().join("pg_ctl"));
        command.args([verb, "-D"]).arg(&self.folder);
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.watchdog.wait();
    }
}
