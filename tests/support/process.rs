//! The binary as a child process. It is killed when its handle is dropped.

use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::{DEADLINE, eventually};

/// A child process whose output goes to files, which a test can read while it runs.
pub struct Running {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// A process that has ended. It has no `code` if a signal killed it.
#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    /// Starts the command, with its standard input open.
    pub fn start(command: &mut Command) -> Self {
        let stdout = NamedTempFile::new().unwrap();
        let stderr = NamedTempFile::new().unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .kill_on_drop(true);
        Self {
            child: command.spawn().unwrap(),
            stdout,
            stderr,
        }
    }

    /// The process's id.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().unwrap() as i32)
    }

    /// Sends a signal, and does not wait for its effect.
    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// The process's resident memory, as `ps` reports it.
    pub fn resident_kilobytes(&self) -> u64 {
        let ps = std::process::Command::new("ps")
            .args(["-o", "rss=", "-p", &self.pid().to_string()])
            .output()
            .unwrap();
        String::from_utf8(ps.stdout)
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    }

    /// What the process has written to standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stdout).unwrap()).into_owned()
    }

    /// What the process has written to standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Waits until either stream holds `text`. Fails the test if the process exits first.
    pub async fn says(&mut self, text: &str) {
        eventually(text, async || {
            let exit = self.child.try_wait().unwrap();
            let has_said = self.stdout().contains(text) || self.stderr().contains(text);
            assert!(
                has_said || exit.is_none(),
                "it exited before saying `{text}`"
            );
            has_said
        })
        .await;
    }

    /// Writes `input` to standard input, closes it, and waits for the process to exit.
    pub async fn with_input(mut self, input: &[u8]) -> Finished {
        let mut stdin = self.child.stdin.take().unwrap();
        stdin.write_all(input).await.unwrap();
        drop(stdin);
        self.finished().await
    }

    /// Waits for the process to exit.
    pub async fn finished(mut self) -> Finished {
        let status = tokio::time::timeout(DEADLINE, self.child.wait())
            .await
            .expect("the process exits")
            .unwrap();
        Finished {
            code: status.code(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    /// Sends a signal, and waits for the process to exit.
    pub async fn end(self, signal: Signal) -> Finished {
        self.signal(signal);
        self.finished().await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the process said:\n{}{}", self.stdout(), self.stderr());
        }
    }
}

impl Finished {
    /// Standard output, after checking that the command worked.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Standard output as JSON, after checking that the command worked.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Standard error, after checking the exit status.
    #[track_caller]
    pub fn failed(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self.stderr
    }
}
