//! TLS in front of a plain loopback server, under a certificate authority made for the test.

use std::net::SocketAddr;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;

use super::receiver::read_head;

/// A certificate, under a new authority.
pub struct Issued {
    pub authority_pem: String,
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

impl Issued {
    /// Creates an authority, and has it issue a certificate for `host`.
    pub fn to(host: &str) -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority
            .distinguished_name
            .push(DnType::CommonName, "test authority");
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([host.to_owned()])
            .unwrap()
            .signed_by(&key, &authority)
            .unwrap();
        Self {
            authority_pem: authority.pem(),
            certificate,
            key,
        }
    }
}

/// What a client does first on a new connection.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// It starts the TLS handshake.
    Server,
    /// It sends `CONNECT`, and starts the handshake after the answer.
    Proxy,
}

/// A listener that ends TLS and passes the bytes on to a plain server.
pub struct TlsFront {
    pub address: SocketAddr,
    pub authority_pem: String,
}

impl TlsFront {
    /// An HTTPS server for 127.0.0.1, whose requests `backend` answers.
    pub async fn server(backend: SocketAddr) -> Self {
        Self::start(backend, "127.0.0.1", Mode::Server).await
    }

    /// An HTTPS proxy that dials nobody: whatever is asked of it, `backend` answers, as `host`.
    pub async fn proxy(backend: SocketAddr, host: &str) -> Self {
        Self::start(backend, host, Mode::Proxy).await
    }

    async fn start(backend: SocketAddr, host: &str, mode: Mode) -> Self {
        let Issued {
            authority_pem,
            certificate,
            key,
        } = Issued::to(host);
        let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.into()], key)
            .unwrap();
        let acceptor = TlsAcceptor::from(Arc::new(config));

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, acceptor.clone(), backend, mode));
            }
        });
        Self {
            address,
            authority_pem,
        }
    }
}

async fn relay(
    mut client: TcpStream,
    acceptor: TlsAcceptor,
    backend: SocketAddr,
    mode: Mode,
) -> std::io::Result<()> {
    if mode == Mode::Proxy {
        read_head(&mut BufReader::new(&mut client)).await;
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    }
    let mut client = acceptor.accept(client).await?;
    let mut backend = TcpStream::connect(backend).await?;
    tokio::io::copy_bidirectional(&mut client, &mut backend).await?;
    Ok(())
}
