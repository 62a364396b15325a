//! A bare lettre loop, with no database: `mailer PORT CONNECTIONS MAILS_EACH`. It prints the mails
//! per second.

use std::time::Instant;

use lettre::Message;
use lettre::message::MultiPart;
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::extension::ClientId;

type Error = Box<dyn std::error::Error + Send + Sync>;

/// Sends `count` mails over one connection. It does without lettre's pool, which adds a NOOP to
/// each mail and leaves Nagle's algorithm on.
async fn send(port: u16, count: u32) -> Result<(), Error> {
    let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
    socket.set_nodelay(true)?;
    let mut connection =
        AsyncSmtpConnection::connect_with_transport(Box::new(socket), &ClientId::default()).await?;
    for n in 0..count {
        let text = format!("Thank you for order {n}.");
        let message = Message::builder()
            .from("Shop <shop@example.com>".parse()?)
            .to(format!("customer{n}@example.com").parse()?)
            .subject(format!("Order {n}"))
            .multipart(MultiPart::alternative_plain_html(
                text.clone(),
                format!("<p>{text}</p>"),
            ))?;
        connection
            .send(message.envelope(), &message.formatted())
            .await?;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let numbers: Vec<u32> = std::env::args()
        .skip(1)
        .map(|text| text.parse())
        .collect::<Result<_, _>>()?;
    let [port, connections, count] = numbers[..] else {
        return Err("usage: mailer PORT CONNECTIONS MAILS_EACH".into());
    };
    let port = port.try_into()?;
    let started = Instant::now();
    let senders: Vec<_> = (0..connections)
        .map(|_| tokio::spawn(send(port, count)))
        .collect();
    for sender in senders {
        sender.await??;
    }
    let mails = f64::from(connections * count);
    println!("{}", mails / started.elapsed().as_secs_f64());
    Ok(())
}
