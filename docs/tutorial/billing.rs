//! A stand-in for a billing service, for docs/tutorial.md. It needs only `rustc`.
//!
//! It prints each request, and refuses one that names no currency. A real receiver would also
//! verify the signature; docs/webhooks.md shows how.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

fn main() -> io::Result<()> {
    let address = std::env::args().nth(1).expect("usage: billing ADDRESS");
    let listener = TcpListener::bind(&address)?;
    println!("billing is listening on {address}");
    for stream in listener.incoming() {
        let stream = stream?;
        std::thread::spawn(move || {
            if let Err(error) = answer(&stream) {
                eprintln!("a request broke off: {error}");
            }
        });
    }
    Ok(())
}

fn answer(mut stream: &TcpStream) -> io::Result<()> {
    let (webhook_id, body) = read_request(stream)?;
    let (status, text) = if body.contains("\"currency\"") {
        ("200 OK", "")
    } else {
        ("400 Bad Request", "the currency is missing")
    };
    println!("\n{status} for {webhook_id}\n{body}");

    let length = text.len();
    write!(
        stream,
        "HTTP/1.1 {status}\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{text}"
    )
}

/// Returns the header `webhook-id` and the body.
fn read_request(stream: &TcpStream) -> io::Result<(String, String)> {
    let mut reader = BufReader::new(stream);
    let mut webhook_id = String::new();
    let mut length = 0;
    for line in reader.by_ref().lines() {
        let line = line?.to_lowercase();
        if line.is_empty() {
            break;
        }
        if let Some(value) = line.strip_prefix("webhook-id: ") {
            webhook_id = value.to_owned();
        }
        if let Some(value) = line.strip_prefix("content-length: ") {
            length = value.parse().unwrap_or(0);
        }
    }
    let mut body = String::new();
    reader.take(length).read_to_string(&mut body)?;
    Ok((webhook_id, body))
}
