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

pub struct TlsFront {
    pub address: SocketAddr,
    pub authority_pem: String,
}

impl TlsFront {
    pub async fn server(backend: SocketAddr) -> Self {
        Self::start(backend, "127.0.0.1", false).await
    }

    /// An HTTPS proxy that dials nobody: whatever is asked of it, `backend` answers, as `host`.
    pub async fn proxy(backend: SocketAddr, host: &str) -> Self {
        Self::start(backend, host, true).await
    }

    async fn start(backend: SocketAddr, host: &str, is_proxy: bool) -> Self {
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
                tokio::spawn(relay(client, acceptor.clone(), backend, is_proxy));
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
    is_proxy: bool,
) -> std::io::Result<()> {
    if is_proxy {
        read_head(&mut BufReader::new(&mut client)).await;
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    }
    let mut client = acceptor.accept(client).await?;
    tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(backend).await?)
        .await
        .map(drop)
}
