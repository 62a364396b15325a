//! Real servers on loopback, each a test's own. `ops/test` installs them.

use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};

use tempfile::TempDir;

use super::cluster::unprivileged;
use super::{eventually, free_port};

/// The password of every broker.
pub const PASSWORD: &str = "s3cret-pass";

/// A server that runs until this value is dropped.
pub struct Daemon {
    pub port: u16,
    /// Ends the server when its standard input closes, however this process ends.
    watchdog: Child,
    _folder: TempDir,
}

impl Daemon {
    /// Starts a server and waits until it listens. `script` runs in a folder that holds `files`. In
    /// both, $PORT stands for a free port.
    pub async fn start(script: &str, files: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        let port = free_port();
        std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o777)).unwrap();
        for (name, text) in files {
            std::fs::write(
                folder.path().join(name),
                text.replace("$PORT", &port.to_string()),
            )
            .unwrap();
        }
        let mut watchdog = unprivileged("/bin/sh");
        watchdog.args([
            "-c",
            &format!("PATH=$PATH:/usr/sbin; ({script}) >log 2>&1 & read -r _; kill -KILL 0"),
        ]);
        watchdog
            .current_dir(&folder)
            .env("HOME", folder.path())
            .env("PORT", port.to_string());
        let daemon = Self {
            port,
            watchdog: watchdog.stdin(Stdio::piped()).spawn().unwrap(),
            _folder: folder,
        };
        let is_up = async || {
            tokio::net::TcpStream::connect(("127.0.0.1", port))
                .await
                .is_ok()
        };
        eventually(
            &format!("this listens (ops/test installs it): {script}"),
            is_up,
        )
        .await;
        daemon
    }

    /// Redis, with a password and no user.
    pub async fn redis() -> Self {
        Self::start(
            &format!(
                "redis-server --bind 127.0.0.1 --port $PORT --save '' --requirepass {PASSWORD}"
            ),
            &[],
        )
        .await
    }

    /// NATS with JetStream, for the user `shop`.
    pub async fn nats() -> Self {
        Self::start(
            &format!("nats-server -a 127.0.0.1 -p $PORT -js -sd . --user shop --pass {PASSWORD}"),
            &[],
        )
        .await
    }

    /// RabbitMQ for the user `shop`. It refuses messages over 100,000 bytes.
    pub async fn rabbitmq() -> Self {
        let settings = format!(
            "listeners.tcp.1 = 127.0.0.1:$PORT\n\
             distribution.listener.interface = 127.0.0.1\n\
             default_user = shop\n\
             default_pass = {PASSWORD}\n\
             max_message_size = 100000\n"
        );
        let script = format!(
            "export ERL_EPMD_PORT={} ERL_EPMD_ADDRESS=127.0.0.1 \
                 RABBITMQ_DIST_PORT={} RABBITMQ_NODENAME=test$PORT@localhost \
                 RABBITMQ_CONFIG_FILE=$PWD/rabbitmq.conf RABBITMQ_CONF_ENV_FILE=$PWD/none \
                 RABBITMQ_MNESIA_BASE=$PWD/data RABBITMQ_LOG_BASE=$PWD \
                 RABBITMQ_ENABLED_PLUGINS_FILE=$PWD/plugins; \
             epmd & until epmd -names; do sleep 0.1; done; \
             PATH=/usr/lib/rabbitmq/bin:$PATH rabbitmq-server",
            free_port(),
            free_port()
        );
        Self::start(&script, &[("rabbitmq.conf", &settings), ("plugins", "[].")]).await
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.watchdog.wait();
    }
}
