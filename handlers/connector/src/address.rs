//! A server's URL, and the secrets in it.

use outboxd_contract::Confidential;
use percent_encoding::percent_decode_str;
use url::Url;

/// A server's URL. It may hold a login, so nothing prints more than its host and port.
#[derive(Clone)]
pub struct Address(Url);

impl Address {
    /// Parses a URL that has one of `schemes`. The error does not quote the text.
    pub fn parse(text: &str, schemes: &[&str]) -> Result<Self, String> {
        if let Ok(url) = Url::parse(text)
            && schemes.contains(&url.scheme())
        {
            return Ok(Self(url));
        }
        let prefixes: Vec<String> = schemes.iter().map(|name| format!("{name}://")).collect();
        Err(format!(
            "expected a URL that starts with {}, with any of / ? # @ in a password percent-encoded",
            prefixes.join(" or ")
        ))
    }

    /// The whole URL, for a client library that reads the login from it.
    pub(crate) fn with_login(&self) -> &Url {
        &self.0
    }

    pub(crate) fn without_login(&self) -> Url {
        let mut url = self.0.clone();
        // These fail only for a URL that cannot have a login.
        let _ = url.set_username("");
        let _ = url.set_password(None);
        url
    }

    /// The user name, decoded. It is empty if the URL has none.
    pub(crate) fn username(&self) -> String {
        decode(self.0.username())
    }

    /// The password, decoded. It is empty if the URL has none.
    pub(crate) fn password(&self) -> String {
        decode(self.0.password().unwrap_or_default())
    }

    /// The host and the port, which are safe to print.
    pub(crate) fn host(&self) -> String {
        let host = self.0.host_str().unwrap_or("the local socket");
        match self.0.port() {
            Some(port) => format!("{host}:{port}"),
            None => host.to_owned(),
        }
    }

    /// The parts of the URL that must be removed from any error.
    pub(crate) fn secrets(&self) -> Confidential {
        let mut secrets = Confidential::default();
        let password = self.password();
        // A user name without a password is a token.
        if password.is_empty() {
            secrets.extend([self.username()]);
        } else {
            secrets.extend([password]);
        }
        for (key, value) in self.0.query_pairs() {
            if key.contains("pass") {
                secrets.extend([value]);
            }
        }
        secrets
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
