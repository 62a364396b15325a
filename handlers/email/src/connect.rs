//! Opening a connection to the relay: TCP, TLS and the login.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::commands::Starttls;
use lettre::transport::smtp::extension::{ClientId, Extension};
use outboxd_contract::Verdict;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::session::Failure;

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
    /// Those in a PEM bundle.
    pub fn from_pem(pem: &[u8]) -> Result<Self, &'static str> {
        let authorities = Self::of(CertificateDer::pem_slice_iter(pem).flatten());
        Some(authorities)
            .filter(|found| !found.0.is_empty())
            .ok_or("it holds no PEM certificate")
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
    pub(crate) async fn connect(&self, hello: &ClientId) -> Result<AsyncSmtpConnection, Verdict> {
        let unreachable = |error: io::Error| Verdict::retry(format!("could not connect: {error}"));
        let refusal = |stage, error| Failure::new(stage, &error).for_all();
        let socket = TcpStream::connect((&*self.host, self.port))
            .await
            .map_err(unreachable)?;
        // The last packet of a mail would otherwise wait for an acknowledgement.
        socket.set_nodelay(true).map_err(unreachable)?;
        let stream: Box<dyn AsyncTokioStream> = match self.tls {
            Tls::None => Box::new(socket),
            Tls::Implicit => self.secure(socket, b"").await.map_err(unreachable)?,
            Tls::StartTls => {
                // The plain exchange has a reader of its own, so nothing that it read ahead is taken for protected.
                let (plain, socket) = twins(socket).map_err(unreachable)?;
                let plain =
                    AsyncSmtpConnection::connect_with_transport(Box::new(plain), hello).await;
                let mut plain = plain.map_err(|error| refusal("the greeting", error))?;
                if !plain.server_info().supports_feature(Extension::StartTls) {
                    return Err(Verdict::unavailable(
                        "it does not offer STARTTLS, so nothing was sent",
                    ));
                }
                plain
                    .command(Starttls)
                    .await
                    .map_err(|error| refusal("STARTTLS", error))?;
                drop(plain);
                self.secure(socket, b"220 ready\r\n")
                    .await
                    .map_err(unreachable)?
            }
        };
        let connection = AsyncSmtpConnection::connect_with_transport(stream, hello).await;
        let mut connection = connection.map_err(|error| refusal("the greeting", error))?;
        if let Some((username, password)) = self.login.clone() {
            let (mechanisms, credentials) = (
                [Mechanism::Plain, Mechanism::Login],
                Credentials::new(username, password),
            );
            if connection
                .server_info()
                .get_auth_mechanism(&mechanisms)
                .is_none()
            {
                return Err(Verdict::unavailable(
                    "it offers no login by PLAIN or LOGIN; check email.tls",
                ));
            }
            connection
                .auth(&mechanisms, &credentials)
                .await
                .map_err(|error| refusal("the login", error))?;
        }
        Ok(connection)
    }

    async fn secure(&self, socket: TcpStream, greeting: &'static [u8]) -> io::Result<Box<Secured>> {
        static SYSTEM: LazyLock<Authorities> =
            LazyLock::new(|| Authorities::of(rustls_native_certs::load_native_certs().certs));
        let config =
            ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
                .with_safe_default_protocol_versions()
                .map_err(io::Error::other)?
                .with_root_certificates(Arc::clone(
                    &self.authorities.as_ref().unwrap_or_else(|| &SYSTEM).0,
                ))
                .with_no_client_auth();
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(Arc::new(config))
            .connect(name, socket)
            .await;
        let stream = stream.map_err(|error| {
            io::Error::other(format!("TLS: {error}; check email.tls, port and ca_file"))
        })?;
        Ok(Box::new(Secured { greeting, stream }))
    }
}

fn twins(socket: TcpStream) -> io::Result<(TcpStream, TcpStream)> {
    let socket = socket.into_std()?;
    Ok((
        TcpStream::from_std(socket.try_clone()?)?,
        TcpStream::from_std(socket)?,
    ))
}

#[derive(Debug)]
struct Secured {
    /// lettre waits for one, and after STARTTLS the server sends none.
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
        match self.greeting.is_empty() {
            true => Pin::new(&mut self.stream).poll_read(context, buffer),
            false => Pin::new(&mut self.greeting).poll_read(context, buffer),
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
