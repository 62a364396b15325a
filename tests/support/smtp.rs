//! aiosmtpd, with TLS and a login. Python's own parser reads each mail.

use std::collections::HashSet;

use serde_json::Value;
use tempfile::TempDir;

use super::tls::Issued;
use super::{Running, python};

/// A running `tests/peers/smtp_server.py`, which says how it treats each recipient.
pub struct Smtp {
    pub port: u16,
    tls: &'static str,
    server: Running,
    folder: TempDir,
}

impl Smtp {
    /// Starts the server. `tls` is `implicit`, `starttls` or `none`, and `arguments` go to the
    /// script.
    pub async fn start(tls: &'static str, arguments: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let issued = Issued::to("127.0.0.1");
        for (name, pem) in [
            ("ca", issued.authority_pem),
            ("certificate", issued.certificate.pem()),
            ("key", issued.key.serialize_pem()),
        ] {
            std::fs::write(folder.path().join(name), pem).unwrap();
        }
        let mut command = tokio::process::Command::from(python("smtp_server"));
        let files = ["certificate", "key"].map(|name| folder.path().join(name));
        command.arg(tls).args(files).args(arguments);
        let mut server = Running::start(&mut command);
        server.says("\"port\"").await;
        let mut smtp = Self {
            port: 0,
            tls,
            server,
            folder,
        };
        smtp.port = smtp.lines("port")[0]["port"].as_u64().unwrap() as u16;
        smtp
    }

    /// The `email` section, with more keys. SMTP_PASSWORD overrides its password.
    pub fn config(&self, keys: &str) -> String {
        format!(
            "email: {{host: 127.0.0.1, port: {}, tls: {}, ca_file: '{}', \
             from: 'Shop <shop@example.com>', username: shop, \
             password: '${{SMTP_PASSWORD:-s3cret-pass}}', {keys}}}\n",
            self.port,
            self.tls,
            self.folder.path().join("ca").display()
        )
    }

    /// The lines of JSON that the server has printed that have this key.
    pub fn lines(&self, key: &str) -> Vec<Value> {
        let lines = self.server.stdout();
        lines
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|line| !line[key].is_null())
            .collect()
    }

    /// The mails that the server has accepted, in order.
    pub fn mails(&self) -> Vec<Value> {
        self.lines("to")
    }

    /// The distinct subjects of those mails.
    pub fn subjects(&self) -> HashSet<String> {
        let subject = |mail: &Value| mail["headers"]["subject"].to_string();
        self.mails().iter().map(subject).collect()
    }
}
