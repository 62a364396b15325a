//! Checking a server's certificate as libpq does.
//!
//! The TLS library follows the rules of the public web. It refuses certificates that are common on
//! databases, such as those that PostgreSQL's own manual makes: one of version 1, one that is its own
//! authority, and one that has the host only as its common name.

use std::net::IpAddr;
use std::sync::Once;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, ServerName, SignatureVerificationAlgorithm,
    UnixTime,
};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use x509_parser::prelude::{
    ASN1Time, CertificateRevocationList, FromDer, GeneralName, ParsedExtension, X509Certificate,
    X509Version,
};

/// The most certificates that a server may send besides its own, where the chain is followed here.
const MAX_INTERMEDIATES: usize = 4;

/// Where a certificate has its host.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Name {
    Alternative,
    Common,
}

#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) algorithms: WebPkiSupportedAlgorithms,
    /// `None` accepts any certificate.
    pub(super) authorities: Option<Vec<CertificateDer<'static>>>,
    pub(super) revocations: Vec<CertificateRevocationListDer<'static>>,
    /// The host that the certificate must be for, if that is checked.
    pub(super) host: Option<String>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let certificate = parse(own)?;
        let named_by = match &self.host {
            Some(host) => {
                Some(find_host(&certificate, host).ok_or(CertificateError::NotValidForName)?)
            }
            None => None,
        };
        if let Some(authorities) = &self.authorities {
            for sent in intermediates.iter().chain([own]) {
                self.check_not_revoked(&parse(sent)?)?;
            }
            self.check_chain(own, intermediates, authorities, named_by, now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mut schemes = self.algorithms.mapping.iter();
        let scheme = schemes.find(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = scheme.map_or(&[][..], |(_, algorithms)| algorithms);
        if !has_signed(
            &parse(certificate)?,
            message,
            signed.signature(),
            algorithms,
        ) {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(certificate)?.public_key().raw.to_vec().into();
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Verifier {
    /// The library checks the chain, except for the two kinds of certificate that it always refuses.
    /// It also does not hold a common name to an authority's constraints.
    fn check_chain(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        authorities: &[CertificateDer<'static>],
        named_by: Option<Name>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let certificate = parse(own)?;
        let is_trusted_itself = authorities.iter().any(|authority| authority[..] == own[..]);
        // The library takes whatever it is given for an authority.
        let is_usable = |authority: &X509Certificate<'_>| {
            is_authority(authority)
                && is_current(authority, now)
                && self.check_not_revoked(authority).is_ok()
        };
        let authorities = authorities
            .iter()
            .filter(|der| parse(der).is_ok_and(|one| is_usable(&one)));

        let is_usual = certificate.version() == X509Version::V3 && !certificate.is_ca();
        if is_usual && !is_trusted_itself && named_by != Some(Name::Common) {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(authorities.cloned());
            let own = ParsedCertificate::try_from(own)?;
            let algorithms = self.algorithms.all;
            return verify_server_cert_signed_by_trust_anchor(
                &own,
                &roots,
                intermediates,
                now,
                algorithms,
            );
        }

        if !is_current(&certificate, now) {
            return Err(CertificateError::Expired.into());
        }
        if !is_for_a_server(&certificate) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let chain = Chain {
            algorithms: self.algorithms.all,
            authorities: authorities.filter_map(|one| parse(one).ok()).collect(),
            intermediates: intermediates
                .iter()
                .take(MAX_INTERMEDIATES)
                .map(parse)
                .collect::<Result<_, _>>()?,
            now,
        };
        if !is_trusted_itself && !chain.leads_to_authority(&certificate, 0) {
            return Err(CertificateError::UnknownIssuer.into());
        }
        Ok(())
    }

    /// The lists are the user's own files, so their signatures need no check.
    fn check_not_revoked(&self, certificate: &X509Certificate<'_>) -> Result<(), Error> {
        for list in &self.revocations {
            let parsed = CertificateRevocationList::from_der(list);
            let (_, list) = parsed.map_err(|_| CertificateError::UnknownRevocationStatus)?;
            if list.next_update().is_some_and(|due| due < ASN1Time::now()) {
                static WARNED: Once = Once::new();
                WARNED
                    .call_once(|| tracing::warn!("a list of revoked certificates is out of date"));
            }
            let mut revoked = list.iter_revoked_certificates();
            if list.issuer().as_raw() == certificate.issuer().as_raw()
                && revoked.any(|entry| *entry.serial() == certificate.serial)
            {
                return Err(CertificateError::Revoked.into());
            }
        }
        Ok(())
    }
}

/// All that a certificate's chain may be made of.
struct Chain<'a> {
    algorithms: &'a [&'a dyn SignatureVerificationAlgorithm],
    authorities: Vec<X509Certificate<'a>>,
    intermediates: Vec<X509Certificate<'a>>,
    now: UnixTime,
}

impl Chain<'_> {
    /// `depth` is how many intermediates have been passed on the way to this certificate.
    fn leads_to_authority(&self, certificate: &X509Certificate<'_>, depth: usize) -> bool {
        let has_issued = |issuer: &X509Certificate<'_>| {
            let signature = &certificate.signature_value.data;
            issuer.subject().as_raw() == certificate.issuer().as_raw()
                && is_current(issuer, self.now)
                && may_issue(issuer, depth)
                && has_signed(
                    issuer,
                    certificate.tbs_certificate.as_ref(),
                    signature,
                    self.algorithms,
                )
        };
        let leads_on = |issuer: &X509Certificate<'_>| {
            issuer.is_ca() && has_issued(issuer) && self.leads_to_authority(issuer, depth + 1)
        };
        self.authorities.iter().any(has_issued)
            || depth < MAX_INTERMEDIATES && self.intermediates.iter().any(leads_on)
    }
}

pub(super) fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    let (_, certificate) =
        X509Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding)?;
    Ok(certificate)
}

fn has_signed(
    signer: &X509Certificate<'_>,
    message: &[u8],
    signature: &[u8],
    algorithms: &[&dyn SignatureVerificationAlgorithm],
) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    algorithms
        .iter()
        .any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

fn is_current(certificate: &X509Certificate<'_>, now: UnixTime) -> bool {
    let validity = certificate.validity();
    let seconds = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
    (validity.not_before.timestamp()..=validity.not_after.timestamp()).contains(&seconds)
}

fn is_for_a_server(certificate: &X509Certificate<'_>) -> bool {
    certificate
        .extensions()
        .iter()
        .all(|extension| match extension.parsed_extension() {
            ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
            ParsedExtension::BasicConstraints(_)
            | ParsedExtension::KeyUsage(_)
            | ParsedExtension::SubjectAlternativeName(_) => true,
            ParsedExtension::ParseError { .. } => false,
            _ => !extension.critical,
        })
}

/// Whether it may sign certificates, with `depth` intermediates below it. Constraints on names are
/// not worked out here, so an issuer that has any is not accepted.
fn may_issue(issuer: &X509Certificate<'_>, depth: usize) -> bool {
    let allows =
        |extension: &x509_parser::prelude::X509Extension<'_>| match extension.parsed_extension() {
            ParsedExtension::BasicConstraints(limits) => limits
                .path_len_constraint
                .is_none_or(|most| depth <= most as usize),
            ParsedExtension::KeyUsage(usage) => usage.key_cert_sign(),
            ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
            ParsedExtension::NameConstraints(_) | ParsedExtension::ParseError { .. } => false,
            _ => !extension.critical,
        };
    issuer.extensions().iter().all(allows)
}

/// Version 1 cannot say that it is an authority. It counts as one if it has signed itself.
fn is_authority(certificate: &X509Certificate<'_>) -> bool {
    let is_self_signed = certificate.subject().as_raw() == certificate.issuer().as_raw();
    let may_sign = certificate
        .key_usage()
        .is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()));
    may_sign && (certificate.is_ca() || certificate.version() == X509Version::V1 && is_self_signed)
}

/// The common name counts only if no alternative name is of the host's kind.
fn find_host(certificate: &X509Certificate<'_>, host: &str) -> Option<Name> {
    let extension = certificate.subject_alternative_name().ok()?;
    let address = host.parse::<IpAddr>().ok();
    let mut has_own_kind = false;
    for name in extension
        .iter()
        .flat_map(|names| &names.value.general_names)
    {
        let is_match = match (name, address) {
            (GeneralName::DNSName(pattern), _) => {
                has_own_kind |= address.is_none();
                matches_name(pattern, host)
            }
            (GeneralName::IPAddress(bytes), Some(address)) => {
                has_own_kind = true;
                match address {
                    IpAddr::V4(address) => **bytes == address.octets(),
                    IpAddr::V6(address) => **bytes == address.octets(),
                }
            }
            _ => false,
        };
        if is_match {
            return Some(Name::Alternative);
        }
    }
    let common_name = certificate.subject().iter_common_name().next();
    let common_name = common_name.and_then(|name| name.as_str().ok());
    (!has_own_kind && matches_name(common_name?, host)).then_some(Name::Common)
}

/// A leading `*` stands for one label.
fn matches_name(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => {
            !label.is_empty() && rest.eq_ignore_ascii_case(domain)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
