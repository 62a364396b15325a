//! An SMTP server on loopback that shows each mail, keeps it as a file until `dev` stops, and sends
//! nothing on.

use std::io;
use std::net::Ipv4Addr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::one_line;
use outboxd_email::{Relay, Tls};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::feed_entry;
use crate::config::Config;

const MAX_COMMAND_BYTES: u64 = 4096;
const MAX_MAIL_BYTES: u64 = 64 << 20;
const SHOWN_LINES: usize = 12;

pub(super) struct Mailbox {
    folder: PathBuf,
    _server: AbortOnDropHandle<()>,
}

impl Mailbox {
    /// Starts a mailbox and makes it the configuration's relay, unless that has a relay already.
    pub(super) async fn open(config: &mut Config) -> io::Result<Option<Self>> {
        if config.relay.is_some() {
            return Ok(None);
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        config.relay = Some(Relay {
            host: Ipv4Addr::LOCALHOST.to_string(),
            port: listener.local_addr()?.port(),
            tls: Tls::None,
            authorities: None,
            login: None,
        });
        if config.email.from.is_none() {
            config.email.from = outboxd_email::Mailbox::parse("dev@outboxd.invalid").ok();
        }
        let name = format!("outboxd-mail-{}", uuid::Uuid::new_v4().simple());
        let folder = std::env::temp_dir().join(name);
        let server = tokio::spawn(serve(listener, folder.clone()));
        Ok(Some(Self {
            folder,
            _server: AbortOnDropHandle::new(server),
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
        // Forget the sessions that have ended.
        while sessions.try_join_next().is_some() {}
        sessions.spawn(run_session(stream, folder.clone()));
    }
}

/// Answers a client's commands until it disconnects, which ends this with an error.
async fn run_session(stream: TcpStream, folder: PathBuf) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut recipients = Vec::new();
    stream.write_all(b"220 outboxd dev\r\n").await?;
    loop {
        let line = read_line(&mut stream, MAX_COMMAND_BYTES).await?;
        let mut reply = "250 OK\r\n";
        match line.get(..4).unwrap_or_default() {
            "EHLO" => reply = "250-outboxd dev\r\n250 SMTPUTF8\r\n",
            "MAIL" => recipients.clear(),
            "RCPT" => {
                // The line is `RCPT TO:<ADDRESS>`.
                let address = line.split(['<', '>']).nth(1);
                recipients.extend(address.map(str::to_owned));
            }
            "DATA" => {
                stream.write_all(b"354 Go on\r\n").await?;
                let mail = read_mail(&mut stream).await?;
                let file = save(&mail, &folder).await?;
                show(&mail, &recipients, &file);
            }
            _ => {}
        }
        stream.write_all(reply.as_bytes()).await?;
    }
}

/// Reads up to the line that has only a dot. The client has doubled any other dot at a line's start.
async fn read_mail(stream: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut mail = String::new();
    loop {
        let line = read_line(stream, MAX_MAIL_BYTES - mail.len() as u64).await?;
        if line == ".\r\n" {
            return Ok(mail);
        }
        mail.push_str(line.strip_prefix('.').unwrap_or(&line));
    }
}

/// Fails if the line is longer than `limit`, or if the stream ends first.
async fn read_line(stream: &mut BufReader<TcpStream>, limit: u64) -> io::Result<String> {
    let mut line = String::new();
    stream.take(limit).read_line(&mut line).await?;
    if line.ends_with('\n') {
        Ok(line)
    } else {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

async fn save(mail: &str, folder: &Path) -> io::Result<PathBuf> {
    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    let file = folder.join(format!("{:08x}.eml", fastrand::u32(..)));
    tokio::fs::write(&file, mail).await?;
    Ok(file)
}

/// Prints the subject and the start of the text. It only needs to read mail as outboxd writes it.
fn show(mail: &str, recipients: &[String], file: &Path) {
    let text = plain_text(mail).unwrap_or_default();
    let readable = format!("Subject: {}\n{text}", subject(mail));
    let mut details: Vec<String> = readable
        .lines()
        .take(SHOWN_LINES)
        .map(|line| one_line(line, 200))
        .filter(|line| !line.is_empty())
        .collect();
    details.push(format!("(all of it: {})", file.display()));
    feed_entry::print("mailed", &recipients.join(", "), &details);
}

fn subject(mail: &str) -> String {
    let headers = mail.split("\r\n\r\n").next().unwrap_or_default();
    // A long header goes on in lines that start with a space.
    let headers = headers.replace("\r\n ", " ");
    let subject = headers
        .lines()
        .find_map(|line| line.strip_prefix("Subject: "))
        .unwrap_or_default();
    decode_words(subject).unwrap_or_else(|| subject.to_owned())
}

/// Decodes a header that consists of the encoded words of RFC 2047. Any other header is `None`.
fn decode_words(header: &str) -> Option<String> {
    let mut bytes = Vec::new();
    for word in header.split(' ') {
        let encoded = word.strip_prefix("=?utf-8?b?")?.strip_suffix("?=")?;
        bytes.extend(STANDARD.decode(encoded).ok()?);
    }
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The mail's `text/plain` part, decoded.
fn plain_text(mail: &str) -> Option<String> {
    let (_, part) = mail.split_once("Content-Type: text/plain")?;
    let (_, after_headers) = part.split_once("\r\n\r\n")?;
    let before_next_part = after_headers.split("\r\n--").next()?;
    let mode = quoted_printable::ParseMode::Robust;
    let bytes = quoted_printable::decode(before_next_part, mode).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
