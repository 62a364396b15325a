//! Opening a connection to the relay: TCP, TLS and the login.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use lettre::transport::smtp;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::commands::Starttls;
use lettre::transport::smtp::extension::{ClientId, Extension};
use outboxd_contract::Verdict;
use outboxd_lookup::{Source, look_up};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::failure::Failure;

/// lettre waits for a greeting on every new stream, but after STARTTLS a server sends none. So the
/// stream makes this one up.
const GREETING_AFTER_STARTTLS: &[u8] = b"220 ready\r\n";
const MECHANISMS: [Mechanism; 2] = [Mechanism::Plain, Mechanism::Login];

/// How the connection is protected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tls {
    /// From the first byte.
    Implicit,
    /// After `STARTTLS`, which the server must offer.
    StartTls,
    /// Not at all.
    None,
}

/// The certificate authorities to trust in place of the system's.
#[derive(Clone)]
pub struct Authorities(Arc<RootCertStore>);

impl Authorities {
    /// The authorities in a PEM bundle.
    pub fn from_pem(pem: &[u8]) -> Result<Self, &'static str> {
        let authorities = Self::of(CertificateDer::pem_slice_iter(pem).flatten());
        if authorities.0.is_empty() {
            return Err("it holds no PEM certificate");
        }
        Ok(authorities)
    }

    /// The system's authorities, which are read once.
    fn system() -> &'static Self {
        static SYSTEM: LazyLock<Authorities> =
            LazyLock::new(|| Authorities::of(rustls_native_certs::load_native_certs().certs));
        &SYSTEM
    }

    fn of(certificates: impl IntoIterator<Item = CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        Self(Arc::new(roots))
    }
}

/// The SMTP server that takes all mail.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct Relay {
    pub host: String,
    pub port: u16,
    pub tls: Tls,
    pub authorities: Option<Authorities>,
    /// The user name and the password.
    pub login: Option<(String, String)>,
}

impl Relay {
    /// Opens a connection that is ready for a mail: protected as configured, and logged in.
    pub(crate) async fn connect(&self, hello: &ClientId) -> Result<AsyncSmtpConnection, Verdict> {
        let socket = self.dial().await.map_err(not_connected)?;
        // Without this, the last packet of each mail would wait for an acknowledgement.
        socket.set_nodelay(true).map_err(not_connected)?;
        let stream: Box<dyn AsyncTokioStream> = match self.tls {
            Tls::None => Box::new(socket),
            Tls::Implicit => self.secure(socket, b"").await.map_err(not_connected)?,
            Tls::StartTls => {
                let socket = ask_for_tls(socket, hello).await?;
                let secured = self.secure(socket, GREETING_AFTER_STARTTLS).await;
                secured.map_err(not_connected)?
            }
        };
        let mut connection = greet(stream, hello).await?;
        self.log_in(&mut connection).await?;
        Ok(connection)
    }

    /// The mails that are connecting share one lookup. With a lookup each, a name server that hangs
    /// would take all of the runtime's blocking threads.
    async fn dial(&self) -> io::Result<TcpStream> {
        let mut addresses = look_up(&self.host, Source::Configuration).await?;
        for address in &mut addresses {
            address.set_port(self.port);
        }
        TcpStream::connect(addresses.as_slice()).await
    }

    /// Does the TLS handshake. The stream yields `greeting` before anything that the server sends.
    async fn secure(&self, socket: TcpStream, greeting: &'static [u8]) -> io::Result<Box<Secured>> {
        let connector = TlsConnector::from(Arc::new(self.tls_config()?));
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        let stream = connector.connect(name, socket).await.map_err(|error| {
            io::Error::other(format!("TLS: {error}; check email.tls, port and ca_file"))
        })?;
        Ok(Box::new(Secured { greeting, stream }))
    }

    fn tls_config(&self) -> io::Result<ClientConfig> {
        let Authorities(roots) = match &self.authorities {
            Some(authorities) => authorities,
            None => Authorities::system(),
        };
        let builder = ClientConfig::builder_with_provider(Arc::new(crypto_provider()))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        Ok(builder
            .with_root_certificates(Arc::clone(roots))
            .with_no_client_auth())
    }

    async fn log_in(&self, connection: &mut AsyncSmtpConnection) -> Result<(), Verdict> {
        let Some((username, password)) = self.login.clone() else {
            return Ok(());
        };
        let mechanism = connection.server_info().get_auth_mechanism(&MECHANISMS);
        if mechanism.is_none() {
            let reason = "it offers no login by PLAIN or LOGIN; check email.tls";
            return Err(Verdict::unavailable(reason));
        }
        connection
            .auth(&MECHANISMS, &Credentials::new(username, password))
            .await
            .map_err(|error| refused("the login", &error))?;
        Ok(())
    }
}

#[cfg(not(outboxd_quick))]
fn crypto_provider() -> CryptoProvider {
    crypto::aws_lc_rs::default_provider()
}

#[cfg(outboxd_quick)]
#[allow(deprecated, reason = "a first run can do without post-quantum keys")]
fn crypto_provider() -> CryptoProvider {
    crypto::ring::default_provider()
}

/// Waits for the server's greeting, and answers with EHLO.
async fn greet(
    stream: Box<dyn AsyncTokioStream>,
    hello: &ClientId,
) -> Result<AsyncSmtpConnection, Verdict> {
    AsyncSmtpConnection::connect_with_transport(stream, hello)
        .await
        .map_err(|error| refused("the greeting", &error))
}

/// Holds the unprotected exchange that ends with STARTTLS. Returns the socket, ready for the
/// handshake.
///
/// The exchange reads through a duplicate of the socket, whose buffer is then dropped. So bytes
/// that arrived before the handshake can never be taken for protected ones.
async fn ask_for_tls(socket: TcpStream, hello: &ClientId) -> Result<TcpStream, Verdict> {
    let (socket, duplicate) = duplicate(socket).map_err(not_connected)?;
    let mut unprotected = greet(Box::new(duplicate), hello).await?;
    let server = unprotected.server_info();
    if !server.supports_feature(Extension::StartTls) {
        let reason = "it does not offer STARTTLS, so nothing was sent";
        return Err(Verdict::unavailable(reason));
    }
    unprotected
        .command(Starttls)
        .await
        .map_err(|error| refused("STARTTLS", &error))?;
    Ok(socket)
}

/// Returns two handles to the one connection.
fn duplicate(socket: TcpStream) -> io::Result<(TcpStream, TcpStream)> {
    let socket = socket.into_std()?;
    let duplicate = TcpStream::from_std(socket.try_clone()?)?;
    Ok((TcpStream::from_std(socket)?, duplicate))
}

fn not_connected(error: io::Error) -> Verdict {
    Verdict::retry(format!("could not connect: {error}"))
}

/// The verdict when the server refuses a stage that comes before any mail.
fn refused(stage: &'static str, error: &smtp::Error) -> Verdict {
    Failure::new(stage, error).for_all()
}

/// A TLS stream in the form that lettre takes.
#[derive(Debug)]
struct Secured {
    /// What is still to be read before the stream's own bytes.
    greeting: &'static [u8],
    stream: TlsStream<TcpStream>,
}

impl AsyncTokioStream for Secured {
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.stream.get_ref().0.peer_addr()
    }
}

impl AsyncRead for Secured {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.greeting.is_empty() {
            Pin::new(&mut self.stream).poll_read(context, buffer)
        } else {
            Pin::new(&mut self.greeting).poll_read(context, buffer)
        }
    }
}

impl AsyncWrite for Secured {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
