//! The two ways to write a connection string: as a URL, and as `key=value` pairs.
//!
//! No error here quotes the text, because any part of a malformed one may be a password.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

const EXPECTED: &str = "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any / in the \
                        password percent-encoded, or pairs such as host=HOST dbname=DATABASE";

/// The keys that libpq knows, with the environment variable of each that has one.
pub(crate) const KEYS: [(&str, &str); 46] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssdelegation", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("gsslib", ""),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("krbsrvname", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("max_protocol_version", ""),
    ("min_protocol_version", ""),
    ("options", ""),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcompression", ""),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslkeylogfile", ""),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslpassword", ""),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("statement-cache-capacity", ""),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// Each key with its value. A password need not be UTF-8, so the values are bytes.
pub(crate) type Parameters = BTreeMap<String, Vec<u8>>;

pub(crate) fn is_known(key: &str) -> bool {
    KEYS.iter().any(|(known, _)| *known == key)
}

pub(crate) fn parse(text: &str) -> Result<Parameters, String> {
    let text = text.trim();
    let is_postgres = |scheme: &str| matches!(&*scheme.to_lowercase(), "postgres" | "postgresql");
    match text.split_once("://") {
        Some((scheme, rest)) if is_postgres(scheme) => parse_url(rest),
        _ => parse_pairs(text).filter(|pairs| !pairs.is_empty()),
    }
    .ok_or_else(|| EXPECTED.to_owned())
}

/// Parses what follows `postgres://`.
fn parse_url(text: &str) -> Option<Parameters> {
    let mut parameters = Parameters::new();
    let mut set = |key: &str, value: &str| {
        if !value.is_empty() {
            parameters.insert(key.to_owned(), percent_decode_str(value).collect());
        }
    };
    let (login, rest) = split_login(text);
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    set("user", user);
    set("password", password);

    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, database) = rest.split_once('/').unwrap_or((rest, ""));
    let addresses: Option<Vec<(&str, &str)>> = addresses.split(',').map(split_port).collect();
    let (hosts, ports): (Vec<&str>, Vec<&str>) = addresses?.into_iter().unzip();
    set("host", &hosts.join(","));
    set("port", &ports.join(","));
    set("dbname", database);

    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        let key = percent_decode_str(key).decode_utf8_lossy();
        match (&*key, value) {
            // These spellings are those of other drivers.
            ("ssl", "true") => set("requiressl", "1"),
            ("ssl-mode", _) => set("sslmode", value),
            ("ssl-root-cert" | "ssl-ca", _) => set("sslrootcert", value),
            ("ssl-cert", _) => set("sslcert", value),
            ("ssl-key", _) => set("sslkey", value),
            // Many libraries write the spaces of this one as they would in a form.
            ("options", _) => set("options", &value.replace('+', " ")),
            (key, _) => set(key, value),
        }
    }
    Some(parameters)
}

/// Splits off `USER:PASSWORD`, which is empty if there is none. A password may hold `?`, `#` and `@`.
fn split_login(text: &str) -> (&str, &str) {
    let starts_query = |&(index, _): &(usize, &str)| {
        let key = text[index + 1..].split_once('=');
        key.is_some_and(|(key, _)| is_known(key))
    };
    let query = text.match_indices('?').find(starts_query);
    let ends = [text.find('/'), query.map(|(index, _)| index)];
    let end = ends.into_iter().flatten().min().unwrap_or(text.len());
    match text[..end].rfind('@') {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => ("", text),
    }
}

fn split_port(address: &str) -> Option<(&str, &str)> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Some(address.split_once(':').unwrap_or((address, "")));
    };
    match bracketed.split_once(']')? {
        (host, "") => Some((host, "")),
        (host, rest) => Some((host, rest.strip_prefix(':')?)),
    }
}

fn parse_pairs(mut text: &str) -> Option<Parameters> {
    let mut parameters = Parameters::new();
    while !text.trim_ascii().is_empty() {
        let (key, rest) = text.split_once('=')?;
        let key = Some(key.trim_ascii()).filter(|key| is_known(key))?;
        let (value, rest) = split_value(rest.trim_ascii_start())?;
        parameters.insert(key.to_owned(), value.into_bytes());
        text = rest;
    }
    Some(parameters)
}

/// A value ends at white space, unless it is in single quotes. A backslash escapes any character.
fn split_value(text: &str) -> Option<(String, &str)> {
    let quoted = text.strip_prefix('\'');
    let mut characters = quoted.unwrap_or(text).chars();
    let mut value = String::new();
    loop {
        match (characters.next(), quoted) {
            (None, Some(_)) => return None,
            (None, None) | (Some('\''), Some(_)) => break,
            (Some(character), None) if character.is_ascii_whitespace() => break,
            (Some('\\'), _) => value.extend(characters.next()),
            (Some(character), _) => value.push(character),
        }
    }
    Some((value, characters.as_str()))
}

#[cfg(test)]
mod tests {
    fn parsed(text: &str) -> String {
        let pairs = super::parse(text).unwrap().into_iter();
        let show = |(key, value): (String, Vec<u8>)| format!("{key}={}", value.escape_ascii());
        pairs.map(show).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn a_url_is_taken_apart_as_libpq_does() {
        for (url, expected) in [
            ("postgres://", ""),
            (
                "postgresql://a:1,[::1]:2,b/d",
                "dbname=d|host=a,::1,b|port=1,2,",
            ),
            (
                "postgres://u@/d?host=/run/pg",
                "dbname=d|host=/run/pg|user=u",
            ),
            ("postgres://u@%2Frun%2Fpg:7", "host=/run/pg|port=7|user=u"),
            ("postgres://u:a#?@:b@h", "host=h|password=a#?@:b|user=u"),
            (
                "postgres://h?user=a@b&password=1+%E9",
                r"host=h|password=1+\xe9|user=a@b",
            ),
            (
                "postgres://h?options=-c+a%3Db&ssl=true",
                "host=h|options=-c a=b|requiressl=1",
            ),
        ] {
            assert_eq!(parsed(url), expected, "{url}");
        }
    }

    #[test]
    fn pairs_may_have_spaces_quotes_and_escapes() {
        let text = r"host = h password='a \' b' user=c\ d dbname=''";
        assert_eq!(parsed(text), r"dbname=|host=h|password=a \' b|user=c d");
    }

    #[test]
    fn anything_else_is_refused() {
        for text in [
            "",
            "shop",
            "mysql://h/d?a=b",
            "host='h",
            "hots=h",
            "postgres://[::1",
        ] {
            assert!(super::parse(text).is_err(), "{text}");
        }
    }
}
