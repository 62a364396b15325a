//! Where a webhook goes, and with which credentials.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::Confidential;
use outboxd_http::Url;
use outboxd_http::header::{self, HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use crate::body::Format;
use crate::signature::{self, Secret};

/// A segment of a URL's path that is this long is probably a token.
const SHORTEST_TOKEN: usize = 16;

/// A validated endpoint. It has no `Debug`, because most of it is secret.
#[derive(Clone)]
pub struct Endpoint {
    /// The URL without its user name and password, which are in `headers`.
    pub(crate) url: Url,
    pub(crate) headers: HeaderMap,
    pub(crate) secrets: Vec<Secret>,
    pub(crate) format: Format,
    pub(crate) timeout: Duration,
    /// All that must be removed from a response before it is stored.
    pub(crate) confidential: Confidential,
}

/// Why a URL or a header is refused. It never quotes either.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EndpointError {
    /// Not an absolute HTTP URL.
    #[error("it must be a whole http:// or https:// URL")]
    Url,
    /// Not a header name.
    #[error("a header's name holds only letters, digits and -")]
    HeaderName,
    /// Not a header value.
    #[error("a header's value cannot hold a line break or another control character")]
    HeaderValue,
    /// A header that the signature or the protocol owns.
    #[error("outboxd sets this header itself")]
    Reserved,
}

impl Endpoint {
    /// An endpoint at `url`. A user name and password in it are sent as basic authentication.
    pub fn new(
        url: &str,
        secrets: Vec<Secret>,
        format: Format,
        timeout: Duration,
    ) -> Result<Self, EndpointError> {
        let mut url = Url::parse(url).map_err(|_| EndpointError::Url)?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(EndpointError::Url);
        }
        let user = percent_decode(url.username());
        let password = percent_decode(url.password().unwrap_or_default());
        url.set_username("").map_err(|()| EndpointError::Url)?;
        url.set_password(None).map_err(|()| EndpointError::Url)?;

        let mut confidential = Confidential::default();
        confidential.extend(secrets.iter().map(|secret| &secret.encoded));
        confidential.extend([url.path(), url.query().unwrap_or_default()]);
        confidential.extend([&user, &password]);
        confidential.extend(url.query_pairs().map(|(_, value)| value));
        // A receiver may quote a token without the rest of the path.
        let segments = url.path().split('/');
        confidential.extend(segments.filter(|segment| segment.len() >= SHORTEST_TOKEN));

        let mut endpoint = Self {
            url,
            headers: HeaderMap::new(),
            secrets,
            format,
            timeout,
            confidential,
        };
        if !user.is_empty() || !password.is_empty() {
            let credentials = STANDARD.encode(format!("{user}:{password}"));
            endpoint.set_header("authorization", &format!("Basic {credentials}"))?;
        }
        Ok(endpoint)
    }

    /// Adds a header to every request.
    pub fn set_header(&mut self, name: &str, value: &str) -> Result<(), EndpointError> {
        let (name, header) = Self::check_header(name, value)?;
        self.headers.insert(name, header);
        self.confidential.extend([value.trim()]);
        // A receiver may quote only the last word, such as the token of "Bearer TOKEN".
        self.confidential.extend(value.split_whitespace().last());
        Ok(())
    }

    /// The header that [`Self::set_header`] would add, or why it would refuse.
    pub fn check_header(
        name: &str,
        value: &str,
    ) -> Result<(HeaderName, HeaderValue), EndpointError> {
        let name = HeaderName::try_from(name).map_err(|_| EndpointError::HeaderName)?;
        let protocol = [
            header::CONTENT_LENGTH,
            header::TRANSFER_ENCODING,
            header::CONNECTION,
        ];
        if protocol.contains(&name) || signature::HEADERS.contains(&name) {
            return Err(EndpointError::Reserved);
        }
        let mut value =
            HeaderValue::try_from(value.trim()).map_err(|_| EndpointError::HeaderValue)?;
        value.set_sensitive(true);
        Ok((name, value))
    }

    /// The scheme, host and port. The rest of the URL may be secret, and must not be shown.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }
}

fn percent_decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_redacted_however_it_is_escaped() {
        let mut endpoint = Endpoint::new(
            "http://h/hooks/T1/t%C3%B6k",
            Vec::new(),
            Format::Standard,
            Duration::ZERO,
        )
        .unwrap();
        endpoint
            .set_header("authorization", "Bearer ab/cd+ef=")
            .unwrap();
        let echoes = [
            r"\/hooks\/T1\/t%C3%B6k",
            r"ab\/cd\u002Bef\u003d",
            "ab%2Fcd%2Bef%3D",
            "ab&#x2F;cd&#43;ef&#61;",
        ];
        for echo in echoes {
            assert_eq!(endpoint.confidential.redact(echo), "[redacted]", "{echo}");
        }
    }
}
