//! Choosing among the hosts of a connection string.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;
use std::{fmt, io};

use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Row};

use crate::attempt;
use crate::client::Client;
use crate::settings::{Host, Settings, Target};

/// How long each of several hosts gets, unless `connect_timeout` says.
const TIMEOUT_AMONG_SEVERAL: Duration = Duration::from_secs(4);
/// The SQLSTATE of a server that is starting or stopping.
const CANNOT_CONNECT_NOW: &str = "57P03";

/// A connection string, in either of libpq's forms. It prints as its hosts and ports alone.
#[derive(Clone)]
pub struct ConnectionString(Arc<Shared>);

struct Shared {
    settings: Settings,
    warned: Once,
    /// The index of the host that was last found to take writes.
    last_primary: AtomicUsize,
}

/// What a caller wants of a connection, beyond what its string says.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// It applies unless the string has one.
    pub application_name: Option<&'a str>,
    /// Of several hosts, take one that accepts writes, even without `target_session_attrs`.
    pub writes: bool,
    /// Name no statement, because a pooler is in between.
    pub is_pooled: bool,
}

impl ConnectionString {
    /// Parses the text, and fills it in from the environment. The error quotes no value.
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self(Arc::new(Shared {
            settings: Settings::parse(text)?,
            warned: Once::new(),
            last_primary: AtomicUsize::new(0),
        })))
    }

    /// The `application_name` that the string or the environment gives.
    pub fn application_name(&self) -> Option<&str> {
        self.0.settings.application_name.as_deref()
    }

    /// The password, for removing it from errors.
    pub fn password(&self) -> Option<String> {
        let password = self.0.settings.password.as_deref()?;
        Some(String::from_utf8_lossy(password).into_owned())
    }

    /// What is not done as the string asks. The first connection logs these.
    pub fn warnings(&self) -> &[String] {
        &self.0.settings.warnings
    }

    /// How long it may take until every host has had its time, if that is limited.
    pub fn longest_wait(&self) -> Option<Duration> {
        Some(self.timeout_for_each()? * self.0.settings.hosts.len() as u32)
    }

    /// Connects to the first host that answers and is of the wanted kind.
    pub async fn connect<C: Client>(&self, request: Request<'_>) -> sqlx::Result<C> {
        let settings = &self.0.settings;
        self.0.warned.call_once(|| {
            for warning in &settings.warnings {
                tracing::warn!("connecting to {self}: {warning}");
            }
        });
        let options = self.driver_options(request)?;
        let target = match settings.target {
            Target::Any | Target::PreferStandby if request.writes && settings.hosts.len() > 1 => {
                Target::ReadWrite
            }
            target => target,
        };
        if target != Target::PreferStandby {
            return self.connect_to_any(target, &options).await;
        }
        if let Ok(client) = self.connect_to_any(Target::Standby, &options).await {
            return Ok(client);
        }
        self.connect_to_any(Target::Any, &options).await
    }

    async fn connect_to_any<C: Client>(
        &self,
        target: Target,
        options: &PgConnectOptions,
    ) -> sqlx::Result<C> {
        let hosts = &self.0.settings.hosts;
        let wants_primary = matches!(target, Target::ReadWrite | Target::Primary);
        let mut order: Vec<usize> = (0..hosts.len()).collect();
        if self.0.settings.has_random_order {
            fastrand::shuffle(&mut order);
        } else if wants_primary {
            // Otherwise every connection would first wait for an old primary that has vanished.
            order.rotate_left(self.0.last_primary.load(Ordering::Relaxed));
        }

        let mut failures = Vec::new();
        for index in order {
            let error = match self.connect_in_time(&hosts[index], target, options).await {
                Ok(client) => {
                    if wants_primary {
                        self.0.last_primary.store(index, Ordering::Relaxed);
                    }
                    return Ok(client);
                }
                Err(error) => error,
            };
            // As in libpq, a server that has refused the login ends the search.
            let sqlstate = error.as_database_error().and_then(|error| error.code());
            if hosts.len() == 1 || sqlstate.is_some_and(|code| code != CANNOT_CONNECT_NOW) {
                return Err(error);
            }
            let cause = match &error {
                sqlx::Error::Io(cause) => cause.to_string(),
                other => other.to_string(),
            };
            failures.push(format!("{}: {cause}", hosts[index]));
        }
        Err(io::Error::other(failures.join("; ")).into())
    }

    async fn connect_in_time<C: Client>(
        &self,
        host: &Host,
        target: Target,
        options: &PgConnectOptions,
    ) -> sqlx::Result<C> {
        let connect = async {
            let mut client = attempt::connect(&self.0.settings, host, options).await?;
            check_kind(&mut client, target).await?;
            Ok(client)
        };
        let limit = self.timeout_for_each().unwrap_or(Duration::MAX);
        let outcome = tokio::time::timeout(limit, Box::pin(connect)).await;
        outcome
            .unwrap_or_else(|_| Err(io::Error::other(format!("no answer within {limit:?}")).into()))
    }

    fn timeout_for_each(&self) -> Option<Duration> {
        let settings = &self.0.settings;
        let among_several = (settings.hosts.len() > 1).then_some(TIMEOUT_AMONG_SEVERAL);
        settings.connect_timeout.or(among_several)
    }

    /// The options that are the same for every host.
    fn driver_options(&self, request: Request<'_>) -> sqlx::Result<PgConnectOptions> {
        let settings = &self.0.settings;
        // The driver takes some parameters only from a URL. Given a password, it reads no file for one.
        let url =
            url::Url::parse_with_params("postgres://localhost?password=", &settings.for_driver);
        let url = url.map_err(|error| sqlx::Error::Configuration(error.into()))?;
        let mut options = PgConnectOptions::from_url(&url)?
            .username(&settings.user)
            .database(&settings.database)
            .extra_float_digits(None)
            .disable_statement_logging();
        if let Some(name) = self.application_name().or(request.application_name) {
            options = options.application_name(name);
        }
        if request.is_pooled {
            options = options.statement_cache_capacity(0);
        }
        Ok(options)
    }
}

impl fmt::Display for ConnectionString {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<String> = self.0.settings.hosts.iter().map(Host::to_string).collect();
        formatter.write_str(&hosts.join(","))
    }
}

async fn check_kind(client: &mut impl Client, target: Target) -> sqlx::Result<()> {
    const QUESTION: &str = "SELECT pg_catalog.current_setting('transaction_read_only')::boolean,
                                   pg_catalog.pg_is_in_recovery()";
    if target == Target::Any {
        return Ok(());
    }
    let row = client.ask(QUESTION).await?;
    let is_read_only: bool = row.try_get(0)?;
    let is_standby: bool = row.try_get(1)?;
    let mismatch = match target {
        Target::ReadWrite if is_read_only => "it is read-only",
        Target::ReadOnly if !is_read_only => "it is not read-only",
        Target::Primary if is_standby => "it is a standby",
        Target::Standby if !is_standby => "it is not a standby",
        _ => return Ok(()),
    };
    Err(io::Error::other(mismatch).into())
}
