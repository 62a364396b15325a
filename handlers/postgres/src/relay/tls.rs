//! The relay's TLS towards the server.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer,
};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, version};
use x509_parser::oid_registry::{
    OID_PKCS1_SHA384WITHRSA, OID_PKCS1_SHA512WITHRSA, OID_SIG_ECDSA_WITH_SHA384,
    OID_SIG_ECDSA_WITH_SHA512,
};

use super::certificate::{self, Verifier};
use crate::protection::{Mode, Pem, Protection, Trust};

static SYSTEM_AUTHORITIES: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

/// It reads files, and so blocks.
pub(super) fn config(protection: &Protection, host: &str) -> Result<ClientConfig, String> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let verifier = Verifier {
        algorithms: provider.signature_verification_algorithms,
        authorities: match &protection.trust {
            Trust::Anyone => None,
            Trust::System => Some(SYSTEM_AUTHORITIES.clone()),
            Trust::Only(pem) => Some(certificates(pem, "sslrootcert")?),
        },
        revocations: revocations(&protection.revocations)?,
        host: (protection.mode == Mode::VerifyFull).then(|| host.to_owned()),
    };
    let versions = [(2, &version::TLS12), (3, &version::TLS13)].into_iter();
    let allowed = versions.filter(|(minor, _)| protection.minor_versions.contains(minor));
    let allowed: Vec<_> = allowed.map(|(_, version)| version).collect();
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&allowed)
        .map_err(|_| "only TLSv1.2 and TLSv1.3 are supported")?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &protection.identity {
        Some((certificate, key)) => {
            builder.with_client_cert_resolver(identity(certificate, key.as_ref(), &provider)?)
        }
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = protection.sends_host_name;
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(config)
}

/// What binds a login to this TLS connection: a hash of the server's certificate (RFC 5929).
pub(super) fn channel_binding(der: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let algorithm = certificate::parse(der).ok()?.signature_algorithm.algorithm;
    let hash = if [OID_PKCS1_SHA384WITHRSA, OID_SIG_ECDSA_WITH_SHA384].contains(&algorithm) {
        Sha384::digest(der).to_vec()
    } else if [OID_PKCS1_SHA512WITHRSA, OID_SIG_ECDSA_WITH_SHA512].contains(&algorithm) {
        Sha512::digest(der).to_vec()
    } else {
        Sha256::digest(der).to_vec()
    };
    Some(hash)
}

fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn read(pem: &Pem) -> Result<Vec<u8>, String> {
    match pem {
        Pem::File(path) => read_file(path),
        Pem::Inline(bytes) => Ok(bytes.clone()),
    }
}

fn certificates(pem: &Pem, key: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(pem)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("{key} holds no certificate in PEM"))
}

fn identity(
    certificate: &Pem,
    key: Option<&Pem>,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, String> {
    let bytes = read(key.ok_or("sslcert needs an sslkey")?)?;
    let key = PrivateKeyDer::from_pem_slice(&bytes).ok();
    let key = key.or_else(|| PrivateKeyDer::try_from(bytes).ok());
    let key = key.and_then(|key| provider.key_provider.load_private_key(key).ok());
    let key = key
        .ok_or("sslkey holds no usable key; if it is encrypted, decrypt it with `openssl pkey`")?;
    let certified = CertifiedKey::new(certificates(certificate, "sslcert")?, key);
    Ok(Arc::new(certified.into()))
}

fn revocations(paths: &[PathBuf]) -> Result<Vec<CertificateRevocationListDer<'static>>, String> {
    let mut lists = Vec::new();
    for path in paths {
        let files = match std::fs::read_dir(path) {
            Ok(entries) => entries
                .flatten()
                .map(|entry| entry.path())
                .filter(|path| path.is_file())
                .collect(),
            Err(_) => vec![path.clone()],
        };
        let before = lists.len();
        for file in files {
            lists
                .extend(CertificateRevocationListDer::pem_slice_iter(&read_file(&file)?).flatten());
        }
        if lists.len() == before {
            return Err(format!(
                "{} holds no revocation list in PEM",
                path.display()
            ));
        }
    }
    Ok(lists)
}
