//! What a connection string demands for the safety of a connection: TLS, and kinds of login.

use std::path::PathBuf;

use crate::defaults::home_file;
use crate::syntax::is_known;
use crate::values::Values;

/// The values of `sslmode`, from the weakest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];
/// Each version of TLS, with its minor number.
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
const LOGIN_METHODS: [&str; 7] = [
    "password",
    "md5",
    "scram-sha-256",
    "none",
    "gss",
    "sspi",
    "oauth",
];

/// Certificates or a key. A file is read anew for each connection, so it may be replaced.
#[derive(Clone)]
pub(crate) enum Pem {
    File(PathBuf),
    Inline(Vec<u8>),
}

/// Who may have signed the server's certificate.
#[derive(Clone)]
pub(crate) enum Trust {
    /// The certificate is not checked.
    Anyone,
    System,
    Only(Pem),
}

#[derive(Clone)]
pub(crate) struct Protection {
    pub(crate) mode: Mode,
    pub(crate) trust: Trust,
    /// Files of revoked certificates, and folders of such files.
    pub(crate) revocations: Vec<PathBuf>,
    /// The client's certificate and its key.
    pub(crate) identity: Option<(Pem, Option<Pem>)>,
    pub(crate) minor_versions: std::ops::RangeInclusive<u8>,
    /// TLS starts at once, and not after asking the server.
    pub(crate) is_direct: bool,
    pub(crate) sends_host_name: bool,
    pub(crate) needs_channel_binding: bool,
    /// `None` allows them all.
    pub(crate) login_methods: Option<Vec<&'static str>>,
    /// The system user that must own the other end of a socket.
    pub(crate) peer: Option<String>,
}

impl Protection {
    /// Adds a warning for each demand that cannot be met in full.
    pub(crate) fn read(values: &Values, warnings: &mut Vec<String>) -> Result<Self, String> {
        let version = |key| values.choice(key, &VERSIONS);
        let negotiations = [("postgres", false), ("direct", true)];
        let mut protection = Self {
            mode: mode(values)?,
            trust: Trust::Anyone,
            revocations: revocations(values),
            identity: identity(values, warnings),
            minor_versions: version("ssl_min_protocol_version")?.unwrap_or(0)
                ..=version("ssl_max_protocol_version")?.unwrap_or(3),
            is_direct: values
                .choice("sslnegotiation", &negotiations)?
                .unwrap_or(false),
            sends_host_name: !values.is("sslsni", "0"),
            needs_channel_binding: values.is_required("channel_binding")?,
            login_methods: login_methods(values)?,
            peer: values.text("requirepeer"),
        };
        let unmet = unmet_demands(values, protection.mode)?;
        if protection.is_direct || protection.needs_channel_binding || !unmet.is_empty() {
            protection.mode = protection.mode.max(Mode::Require);
        }
        let insisted =
            |demand| format!("{demand} is not supported, so TLS is required in its place");
        warnings.extend(unmet.iter().map(insisted));
        protection.trust = trust(values, protection.mode, warnings);
        Ok(protection)
    }

    /// Whether it asks for no more of TLS than to encrypt.
    pub(crate) fn only_encrypts(&self) -> bool {
        matches!(self.trust, Trust::Anyone)
            && self.identity.is_none()
            && self.minor_versions.contains(&2)
            && self.minor_versions.contains(&3)
            && !self.is_direct
            && self.sends_host_name
    }

    pub(crate) fn restricts_login(&self) -> bool {
        self.needs_channel_binding || self.login_methods.is_some()
    }
}

fn mode(values: &Values) -> Result<Mode, String> {
    let mode = values.choice("sslmode", &MODES)?;
    if values.is("sslrootcert", "system") {
        // Anyone can get a certificate from a public authority, so only the name proves anything.
        return Ok(Mode::VerifyFull);
    }
    let default = if values.is("requiressl", "1") {
        Mode::Require
    } else {
        Mode::Prefer
    };
    Ok(mode.unwrap_or(default))
}

fn pem(values: &Values, key: &str) -> Option<Pem> {
    let text = values.text(key)?;
    if text.trim_start().starts_with("-----BEGIN") {
        return Some(Pem::Inline(text.into_bytes()));
    }
    Some(Pem::File(text.into()))
}

/// As in libpq, a file of authorities is used in every mode, if it exists.
fn trust(values: &Values, mode: Mode, warnings: &mut Vec<String>) -> Trust {
    if values.is("sslrootcert", "system") {
        return Trust::System;
    }
    let named = pem(values, "sslrootcert");
    match named.or_else(|| home_file(".postgresql/root.crt").map(Pem::File)) {
        Some(Pem::File(path)) if mode < Mode::VerifyCa && !path.exists() => {
            let path = path.display();
            warnings.push(format!(
                "there is no file {path}, so the server's certificate is not checked"
            ));
            Trust::Anyone
        }
        Some(authorities) => Trust::Only(authorities),
        None if mode == Mode::VerifyFull => Trust::System,
        None if mode == Mode::VerifyCa => {
            let warning = "verify-ca without sslrootcert accepts a certificate that a public \
                           authority has given to anyone; use verify-full";
            warnings.push(warning.to_owned());
            Trust::System
        }
        None => Trust::Anyone,
    }
}

fn revocations(values: &Values) -> Vec<PathBuf> {
    let named = ["sslcrl", "sslcrldir"].map(|key| values.text(key).map(PathBuf::from));
    if named.iter().all(Option::is_none) {
        return Vec::from_iter(home_file(".postgresql/root.crl"));
    }
    named.into_iter().flatten().collect()
}

fn identity(values: &Values, warnings: &mut Vec<String>) -> Option<(Pem, Option<Pem>)> {
    if values.is("sslcertmode", "disable") {
        return None;
    }
    let find = |key, default| pem(values, key).or_else(|| home_file(default).map(Pem::File));
    let certificate = find("sslcert", ".postgresql/postgresql.crt")?;
    if let Pem::File(path) = &certificate
        && !path.exists()
    {
        warnings.push(format!(
            "there is no file {}, so no certificate is sent",
            path.display()
        ));
        return None;
    }
    Some((certificate, find("sslkey", ".postgresql/postgresql.key")))
}

/// `require_auth` lists the methods that are allowed, or with `!` those that are not.
fn login_methods(values: &Values) -> Result<Option<Vec<&'static str>>, String> {
    let items = values.list("require_auth");
    let Some(first) = items.first() else {
        return Ok(None);
    };
    let prefix = if first.starts_with('!') { "!" } else { "" };
    let listed: Vec<&str> = items
        .iter()
        .filter_map(|item| item.strip_prefix(prefix))
        .collect();
    if listed.len() < items.len() || !listed.iter().all(|name| LOGIN_METHODS.contains(name)) {
        let names = LOGIN_METHODS.join(", ");
        return Err(format!(
            "require_auth lists some of {names}, either all with ! or none"
        ));
    }
    let is_allowed = |method: &&str| listed.contains(method) == prefix.is_empty();
    Ok(Some(LOGIN_METHODS.into_iter().filter(is_allowed).collect()))
}

/// The demands for protection that cannot be met, those in other drivers' words included.
fn unmet_demands(values: &Values, mode: Mode) -> Result<Vec<String>, String> {
    let mut unmet = Vec::new();
    if values.is_required("gssencmode")? {
        unmet.push("gssencmode=require".to_owned());
    }
    if values.is("sslcertmode", "require") {
        unmet.push("sslcertmode=require".to_owned());
    }
    for key in values.0.keys().filter(|key| !is_known(key)) {
        let name = key.to_lowercase();
        let is_about_tls = ["ssl", "tls", "encrypt", "channelbinding"]
            .iter()
            .any(|word| name.contains(word));
        let value = values.text(key).unwrap_or_default().to_lowercase();
        let is_off = ["0", "false", "no", "off", "disable", "prefer"].contains(&&*value);
        if is_about_tls && !is_off && mode != Mode::Disable {
            unmet.push(format!("the parameter {}", key.escape_debug()));
        }
    }
    Ok(unmet)
}
