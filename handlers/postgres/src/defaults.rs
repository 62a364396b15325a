//! What libpq adds to a connection string: a service, the environment, and the password file.

use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::syntax::{KEYS, Parameters};

/// Fills in the keys that are missing, first from the service and then from the environment. The
/// driver reads `PGOPTIONS` by itself.
pub(crate) fn add(parameters: &mut Parameters) -> Result<(), String> {
    let named = parameters.get("service").cloned();
    if let Some(name) = named.or_else(|| variable("PGSERVICE")) {
        for (key, value) in service(&String::from_utf8_lossy(&name))? {
            parameters.entry(key).or_insert(value);
        }
    }
    for (key, name) in KEYS {
        if !name.is_empty()
            && let Some(value) = variable(name)
        {
            parameters.entry(key.to_owned()).or_insert(value);
        }
    }
    Ok(())
}

fn variable(name: &str) -> Option<Vec<u8>> {
    let value = std::env::var_os(name)?.into_vec();
    (!value.is_empty()).then_some(value)
}

/// A file in the user's home folder, if it exists.
pub(crate) fn home_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(name)).filter(|path| path.exists())
}

fn service(name: &str) -> Result<Parameters, String> {
    let own = std::env::var_os("PGSERVICEFILE").map(PathBuf::from);
    let folder = std::env::var_os("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    let files = [
        own.or_else(|| home_file(".pg_service.conf")),
        Some(Path::new(&folder).join("pg_service.conf")),
    ];
    let read = |path: PathBuf| section(&std::fs::read_to_string(path).ok()?, name);
    let found = files.into_iter().flatten().find_map(read);
    found.ok_or_else(|| "no service file defines that `service`".to_owned())
}

fn section(file: &str, name: &str) -> Option<Parameters> {
    let mut lines = file.lines().map(str::trim);
    lines.find(|line| *line == format!("[{name}]"))?;
    let pairs = lines
        .take_while(|line| !line.starts_with('['))
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| line.split_once('='));
    Some(
        pairs
            .map(|(key, value)| (key.into(), value.into()))
            .collect(),
    )
}

/// The password that a password file has for a host, a port, a database and a user, in that order.
pub(crate) fn password_in(path: &Path, wanted: [&str; 4]) -> Option<Vec<u8>> {
    let mode = std::fs::metadata(path).ok()?.permissions().mode();
    if mode & 0o077 != 0 {
        let path = path.display();
        tracing::warn!("{path} is not read, because others can read it; its mode must be 0600");
        return None;
    }
    let file = std::fs::read(path).ok()?;
    let mut lines = file.split(|byte| *byte == b'\n').map(fields_of);
    let is_wanted = |fields: &Vec<Vec<u8>>| {
        let matches =
            |(field, wanted): (&Vec<u8>, &str)| field == b"*" || field == wanted.as_bytes();
        fields.len() > wanted.len() && fields.iter().zip(wanted).all(matches)
    };
    lines.find(is_wanted)?.into_iter().nth(wanted.len())
}

/// Splits a line of a password file at its colons. A backslash escapes any character.
fn fields_of(line: &[u8]) -> Vec<Vec<u8>> {
    let mut fields = Vec::new();
    let mut field = Vec::new();
    let mut bytes = line.strip_suffix(b"\r").unwrap_or(line).iter();
    while let Some(&byte) = bytes.next() {
        match byte {
            b':' => fields.push(std::mem::take(&mut field)),
            b'\\' => field.extend(bytes.next()),
            _ => field.push(byte),
        }
    }
    fields.push(field);
    fields
}
