//! A connection string, once it is known to be right.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;

use crate::defaults::{self, home_file};
use crate::protection::Protection;
use crate::syntax::{self, is_known};
use crate::values::Values;

/// Where builds of PostgreSQL keep their sockets.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];

/// One server to try.
#[derive(Clone)]
pub(crate) struct Host {
    /// A name, an address, or the folder of a socket.
    pub(crate) name: String,
    /// What to dial in place of the name.
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: u16,
}

/// The values of `target_session_attrs`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

const TARGETS: [(&str, Target); 6] = [
    ("any", Target::Any),
    ("read-write", Target::ReadWrite),
    ("read-only", Target::ReadOnly),
    ("primary", Target::Primary),
    ("standby", Target::Standby),
    ("prefer-standby", Target::PreferStandby),
];

pub(crate) struct Settings {
    /// Never empty.
    pub(crate) hosts: Vec<Host>,
    pub(crate) has_random_order: bool,
    pub(crate) target: Target,
    pub(crate) connect_timeout: Option<Duration>,
    pub(crate) user: String,
    pub(crate) database: String,
    pub(crate) password: Option<Vec<u8>>,
    password_file: Option<PathBuf>,
    pub(crate) application_name: Option<String>,
    /// The parameters that the driver reads by itself.
    pub(crate) for_driver: Vec<(String, String)>,
    pub(crate) protection: Protection,
    /// What is not done as the string asks.
    pub(crate) warnings: Vec<String>,
}

impl Settings {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut parameters = syntax::parse(text)?;
        defaults::add(&mut parameters)?;
        let values = Values(parameters);

        let mut for_driver = Vec::new();
        let mut warnings = Vec::new();
        for key in values.0.keys() {
            if key == "options" || key == "statement-cache-capacity" || key.starts_with("options[")
            {
                for_driver.push((key.clone(), values.text(key).unwrap_or_default()));
            } else if !is_known(key) {
                warnings.push(format!("the parameter {} is not known", key.escape_debug()));
            }
        }
        let system_user = || {
            PgConnectOptions::new_without_pgpass()
                .get_username()
                .to_owned()
        };
        let user = values.text("user").unwrap_or_else(system_user);
        let orders = [("disable", false), ("random", true)];
        let application_name = values.text("application_name");
        Ok(Self {
            hosts: hosts(&values)?,
            has_random_order: values
                .choice("load_balance_hosts", &orders)?
                .unwrap_or(false),
            target: values
                .choice("target_session_attrs", &TARGETS)?
                .unwrap_or(Target::Any),
            connect_timeout: connect_timeout(&values)?,
            database: values.text("dbname").unwrap_or_else(|| user.clone()),
            user,
            password: values.bytes("password"),
            password_file: values.text("passfile").map(PathBuf::from),
            application_name: application_name.or_else(|| values.text("fallback_application_name")),
            for_driver,
            protection: Protection::read(&values, &mut warnings)?,
            warnings,
        })
    }

    /// The password file is read each time, so a new password needs no restart.
    pub(crate) fn password_for(&self, host: &Host) -> Option<Vec<u8>> {
        if self.password.is_some() {
            return self.password.clone();
        }
        let is_default_socket = SOCKET_FOLDERS.contains(&host.name.as_str());
        let names = [
            Some(host.name.as_str()),
            is_default_socket.then_some("localhost"),
        ];
        let port = host.port.to_string();
        let files = [self.password_file.clone(), home_file(".pgpass")];
        files.iter().flatten().find_map(|file| {
            let find =
                |name| defaults::password_in(file, [name, &port, &self.database, &self.user]);
            names.into_iter().flatten().find_map(find)
        })
    }
}

impl Host {
    /// The folder of its socket, if it is reached by one.
    pub(crate) fn socket_folder(&self) -> Option<&Path> {
        (self.address.is_none() && self.name.starts_with('/')).then(|| Path::new(&self.name))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port, .. } = self;
        if self.socket_folder().is_some() {
            write!(formatter, "{name}/.s.PGSQL.{port}")
        } else if name.contains(':') {
            write!(formatter, "[{name}]:{port}")
        } else {
            write!(formatter, "{name}:{port}")
        }
    }
}

fn hosts(values: &Values) -> Result<Vec<Host>, String> {
    let names = values.list("host");
    let addresses = values.list("hostaddr");
    let ports = values.list("port");
    let count = names.len().max(addresses.len()).max(1);
    if ![0, count].contains(&names.len()) || ![0, count].contains(&addresses.len()) {
        return Err("host and hostaddr must list the same number of servers".to_owned());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("give one port, or one for each host".to_owned());
    }
    let host = |index: usize| {
        let item = |items: &[String]| items.get(index).filter(|item| !item.is_empty()).cloned();
        let port = if ports.len() == 1 {
            Some(ports[0].clone())
        } else {
            item(&ports)
        };
        let port = port.map_or(Ok(5432), |port| port.parse()).map_err(|_| {
            "a port must be a number up to 65535; in a password, write / as %2F".to_owned()
        })?;
        let address = item(&addresses).map(|address| address.parse::<IpAddr>());
        let address = address
            .transpose()
            .map_err(|_| "hostaddr must be an IP address")?;
        let name = item(&names).or_else(|| address.map(|address| address.to_string()));
        let name = name.unwrap_or_else(|| default_host(port));
        Ok(Host {
            name,
            address,
            port,
        })
    };
    (0..count).map(host).collect()
}

fn default_host(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(&format!("{folder}/.s.PGSQL.{port}")).exists();
    SOCKET_FOLDERS
        .into_iter()
        .find(has_socket)
        .unwrap_or("localhost")
        .to_owned()
}

/// As in libpq, zero or less means none, and the least is two seconds.
fn connect_timeout(values: &Values) -> Result<Option<Duration>, String> {
    let Some(text) = values.text("connect_timeout") else {
        return Ok(None);
    };
    let seconds: i32 = text
        .trim()
        .parse()
        .map_err(|_| "connect_timeout must be a whole number of seconds")?;
    Ok((seconds > 0).then(|| Duration::from_secs(seconds.max(2).unsigned_abs().into())))
}
