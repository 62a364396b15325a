//! Connecting to one host, with or without TLS as `sslmode` says.

use std::io::ErrorKind;

use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::client::Client;
use crate::protection::Mode;
use crate::relay;
use crate::settings::{Host, Settings};

/// The SQLSTATE with which `pg_hba.conf` turns a connection away.
const NOT_ADMITTED: &str = "28000";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encryption {
    Off,
    IfOffered,
    Required,
}

/// One try at one host.
pub(crate) struct Attempt<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) host: &'a Host,
    pub(crate) password: &'a [u8],
    pub(crate) encryption: Encryption,
}

/// In the modes `allow` and `prefer`, it tries the other way if the first is turned away.
pub(crate) async fn connect<C: Client>(
    settings: &Settings,
    host: &Host,
    options: &PgConnectOptions,
) -> sqlx::Result<C> {
    let (encryption, fallback) = match settings.protection.mode {
        _ if host.socket_folder().is_some() => (Encryption::Off, None),
        Mode::Disable => (Encryption::Off, None),
        Mode::Allow => (Encryption::Off, Some(Encryption::Required)),
        Mode::Prefer => (Encryption::IfOffered, Some(Encryption::Off)),
        Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (Encryption::Required, None),
    };
    let password = settings.password_for(host).unwrap_or_default();
    let mut attempt = Attempt {
        settings,
        host,
        password: &password,
        encryption,
    };
    let first = match attempt.open(options).await {
        Ok(client) => return Ok(client),
        Err(error) => error,
    };
    let sqlstate = first.as_database_error().and_then(|error| error.code());
    let is_turned_away = sqlstate.is_some_and(|code| code == NOT_ADMITTED);
    let Some(fallback) = fallback.filter(|_| is_turned_away || is_about_tls(&first)) else {
        return Err(first);
    };

    attempt.encryption = fallback;
    match attempt.open(options).await {
        Ok(client) if is_about_tls(&first) => {
            tracing::warn!(
                "the connection to {host} is not encrypted, as sslmode=prefer allows: {first}"
            );
            Ok(client)
        }
        Err(second) if is_about_tls(&first) || second.as_database_error().is_none() => Err(first),
        outcome => outcome,
    }
}

fn is_about_tls(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Tls(_) => true,
        sqlx::Error::Io(error) => error.kind() == ErrorKind::InvalidData,
        _ => false,
    }
}

impl Attempt<'_> {
    /// Lets the driver connect by itself where it can. It may yet fail to read the certificate.
    async fn open<C: Client>(&self, options: &PgConnectOptions) -> sqlx::Result<C> {
        if let Some(direct) = self.direct_options(options) {
            match C::open(direct).await {
                Err(error) if is_about_tls(&error) => {}
                outcome => return outcome,
            }
        }
        Box::pin(relay::open(self, options.clone())).await
    }

    /// `None` if the driver cannot do all that is asked.
    fn direct_options(&self, options: &PgConnectOptions) -> Option<PgConnectOptions> {
        let protection = &self.settings.protection;
        let checks_peer = protection.peer.is_some() && self.host.socket_folder().is_some();
        let checks_tls = self.encryption != Encryption::Off && !protection.only_encrypts();
        if checks_peer || checks_tls || protection.restricts_login() {
            return None;
        }
        // The driver refuses what cannot be normalised, where libpq uses it as it is.
        let password = std::str::from_utf8(self.password).ok()?;
        stringprep::saslprep(password).ok()?;
        stringprep::saslprep(&format!("n={}", self.settings.user)).ok()?;

        let mode = match self.encryption {
            Encryption::Off => PgSslMode::Disable,
            Encryption::IfOffered => PgSslMode::Prefer,
            Encryption::Required => PgSslMode::Require,
        };
        let options = options.clone().host(&self.host.name).port(self.host.port);
        let options = options.password(password).ssl_mode(mode);
        Some(match self.host.address {
            Some(address) => options.hostaddr(address),
            None => options,
        })
    }
}
