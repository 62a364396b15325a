//! An SMTP server on loopback that shows each mail, keeps it as a file until `dev` stops, and sends nothing on.

use std::io;
use std::net::Ipv4Addr;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::one_line;
use outboxd_email::{Relay, Tls};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::cli::output;
use crate::config::Config;

const MAX_MAIL: u64 = 64 << 20;
const SHOWN_LINES: usize = 12;

pub(super) struct Mailbox {
    folder: PathBuf,
    _server: AbortOnDropHandle<()>,
}

impl Mailbox {
    /// Makes it the relay of a configuration that has none.
    pub(super) async fn open(config: &mut Config) -> io::Result<Option<Self>> {
        if config.relay.is_some() {
            return Ok(None);
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (host, port) = (
            Ipv4Addr::LOCALHOST.to_string(),
            listener.local_addr()?.port(),
        );
        config.relay = Some(Relay {
            host,
            port,
            tls: Tls::None,
            authorities: None,
            login: None,
        });
        config.email.from = config
            .email
            .from
            .take()
            .or(outboxd_email::Mailbox::parse("dev@outboxd.invalid").ok());
        let folder =
            std::env::temp_dir().join(format!("outboxd-mail-{}", uuid::Uuid::new_v4().simple()));
        Ok(Some(Self {
            _server: AbortOnDropHandle::new(tokio::spawn(serve(listener, folder.clone()))),
            folder,
        }))
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}

async fn serve(listener: TcpListener, folder: PathBuf) {
    let mut sessions = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        while sessions.try_join_next().is_some() {}
        sessions.spawn(converse(stream, folder.clone()));
    }
}

async fn converse(stream: TcpStream, folder: PathBuf) -> io::Result<()> {
    let (mut stream, mut recipients, mut reply) =
        (BufReader::new(stream), Vec::new(), "220 outboxd dev");
    loop {
        stream.write_all(format!("{reply}\r\n").as_bytes()).await?;
        let line = read_line(&mut stream, 4096).await?;
        reply = "250 OK";
        match line.get(..4).unwrap_or_default() {
            "EHLO" => reply = "250-outboxd dev\r\n250 SMTPUTF8",
            "MAIL" => recipients.clear(),
            "RCPT" => recipients.extend(line.split(['<', '>']).nth(1).map(str::to_owned)),
            "DATA" => {
                stream.write_all(b"354 Go on\r\n").await?;
                let mut mail = String::new();
                loop {
                    match &*read_line(&mut stream, MAX_MAIL - mail.len() as u64).await? {
                        ".\r\n" => break,
                        line => mail.push_str(line.strip_prefix('.').unwrap_or(line)),
                    }
                }
                let file = folder.join(format!("{:08x}.eml", fastrand::u32(..)));
                std::fs::DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(&folder)?;
                tokio::fs::write(&file, &mail).await?;
                let heading = format!(
                    "{} mailed    {}",
                    chrono::Utc::now().format("%H:%M:%SZ"),
                    recipients.join(", ")
                );
                let lines = [heading]
                    .into_iter()
                    .chain(summary(&mail))
                    .chain([format!("(all of it: {})", file.display())]);
                // The feed notices a closed standard output.
                let _ = output::line(lines.collect::<Vec<_>>().join(&format!("\n{:20}", "")));
            }
            _ => {}
        }
    }
}

async fn read_line(stream: &mut BufReader<TcpStream>, limit: u64) -> io::Result<String> {
    let mut line = String::new();
    stream.take(limit).read_line(&mut line).await?;
    if line.ends_with('\n') {
        Ok(line)
    } else {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

/// The subject and the start of the text, of a mail as outboxd writes it.
fn summary(mail: &str) -> Vec<String> {
    let head = mail
        .split("\r\n\r\n")
        .next()
        .unwrap_or_default()
        .replace("\r\n ", " ");
    let subject = head
        .lines()
        .find_map(|line| line.strip_prefix("Subject: "))
        .unwrap_or_default();
    let decode = |word: &str| {
        STANDARD
            .decode(word.strip_prefix("=?utf-8?b?")?.strip_suffix("?=")?)
            .ok()
    };
    let subject = subject
        .split(' ')
        .map(decode)
        .collect::<Option<Vec<_>>>()
        .map_or(subject.into(), |words| words.concat());
    let text = mail
        .split_once("Content-Type: text/plain")
        .and_then(|(_, part)| part.split_once("\r\n\r\n")?.1.split("\r\n--").next());
    let text = text
        .and_then(|text| quoted_printable::decode(text, quoted_printable::ParseMode::Robust).ok())
        .unwrap_or_default();
    let shown = format!(
        "Subject: {}\n{}",
        String::from_utf8_lossy(&subject),
        String::from_utf8_lossy(&text)
    );
    shown
        .lines()
        .take(SHOWN_LINES)
        .map(|line| one_line(line, 200))
        .filter(|line| !line.is_empty())
        .collect()
}
