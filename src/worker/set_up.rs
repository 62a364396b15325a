//! Migrating and applying as a worker starts, as `run --setup` and `dev` do.
//!
//! In a rolling deploy, an old worker may restart after a new one has applied its configuration. It
//! must not bring its own back then. In a rollback it must, and the two cases look alike until the
//! new workers have gone. So the old worker runs, and applies its configuration only after that.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Opened, WorkerError};
use crate::config::Config;
use crate::runtime::wait_for_database;
use crate::store::changes::{Action, Change};
use crate::store::definitions::{self, Options, YieldsTo};
use crate::store::workers::{self, Presence};
use crate::store::{self, Connection, Link, Session, configurations};

const APPLY_RETRY: Duration = Duration::from_secs(30);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Workers count as gone once the database has been up for this long without a live one. That is time
/// enough to restart, or to reconnect after an outage.
const SILENCE: Duration = Duration::from_secs(15);

/// What became of the configuration.
pub(crate) enum Outcome {
    InForce,
    /// It was not applied, because this worker has one that replaced it.
    Replaced {
        by_worker: String,
        /// The definitions that applying it would change.
        names: Vec<String>,
    },
}

/// A configuration that a later one has replaced, and the names in which the two differ.
pub(crate) struct Unapplied {
    config: Arc<Config>,
    names: Vec<String>,
}

/// Sets up for a worker that is starting. Returns its configuration if that must wait for the workers
/// of a later one to go.
pub(crate) async fn for_worker(worker: &Opened) -> Result<Option<Unapplied>, WorkerError> {
    let config = Arc::clone(&worker.config);
    let outcome = set_up(&config, Options::default(), Some(&worker.presence())).await?;
    let Outcome::Replaced { by_worker, names } = outcome else {
        return Ok(None);
    };
    tracing::warn!(
        "this configuration is not applied, because a later one has replaced it, which worker \
         {by_worker} has; it will be applied once all such workers have gone"
    );
    Ok(Some(Unapplied { config, names }))
}

/// Applies the configuration when its time has come, if there is one. It never returns.
pub(crate) async fn apply_later(unapplied: Option<Unapplied>) -> Infallible {
    if let Some(Unapplied { config, names }) = unapplied {
        while let Err(error) = Box::pin(apply_after_successors(&config, &names)).await {
            tracing::error!(
                "the configuration could not be applied, and will be tried again: {error}"
            );
            tokio::time::sleep(APPLY_RETRY).await;
        }
    }
    std::future::pending().await
}

/// With the `worker` that is starting, it yields to the workers of a later configuration.
pub(crate) async fn set_up(
    config: &Config,
    options: Options,
    worker: Option<&Presence>,
) -> Result<Outcome, WorkerError> {
    let url = config.database.url()?;
    let mut session = wait_for_database(url).await.map_err(failure)?;
    let migrate = store::schema::migrate(url, store::schema::LockLimits::default());
    migrate.await.map_err(failure)?;
    let Some(worker) = worker else {
        return apply(&mut session, config, options).await;
    };

    // From the moment that its configuration is in force, an older worker must find this one.
    let announce = async |db: &mut Connection| workers::announce(db, worker, &[]).await;
    session.run(announce).await.map_err(failure)?;
    let options = Options {
        yields_to: YieldsTo::AnyWorker,
        ..options
    };
    let outcome = apply(&mut session, config, options).await;
    if outcome.is_err() {
        let _ = session
            .run(async |db| workers::remove(db, &worker.name).await)
            .await;
    }
    outcome
}

/// Waits until no worker of a later configuration is left, and then applies this one. `names` are as
/// in [`Outcome::Replaced`].
async fn apply_after_successors(config: &Config, names: &[String]) -> Result<(), WorkerError> {
    let url = config.database.url()?;
    let digest = definitions::digest(config);
    let mut link = Link::new(url, "setup".to_owned());
    let options = Options {
        yields_to: YieldsTo::LiveWorker,
        ..Options::default()
    };
    let mut names = names.to_vec();
    loop {
        wait_until_gone(&mut link, &digest, &names).await;
        let mut session = wait_for_database(url).await.map_err(failure)?;
        match apply(&mut session, config, options).await? {
            Outcome::InForce => break,
            Outcome::Replaced { names: now, .. } => names = now,
        }
    }
    tracing::info!("the later configuration has no worker left, so this one is in force");
    Ok(())
}

async fn wait_until_gone(link: &mut Link, digest: &[u8], names: &[String]) {
    let mut silent_since = Instant::now();
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let ask = async |db: &mut Connection| configurations::successor(db, digest, names).await;
        let found = link.run(ask).await;
        if !found.is_ok_and(|worker| worker.is_none_or(|worker| !worker.is_alive)) {
            silent_since = Instant::now();
        } else if silent_since.elapsed() >= SILENCE {
            return;
        }
    }
}

async fn apply(
    session: &mut Session,
    config: &Config,
    options: Options,
) -> Result<Outcome, WorkerError> {
    let options = Options {
        is_start: true,
        ..options
    };
    let applied = definitions::apply(session, config, options).await;
    let applied = applied.map_err(failure)??;
    if let Some(by_worker) = applied.successor {
        let names = Change::names(&applied.changes);
        return Ok(Outcome::Replaced { by_worker, names });
    }
    applied.changes.iter().for_each(log_change);
    Ok(Outcome::InForce)
}

fn failure(error: store::Error) -> WorkerError {
    WorkerError::Start(error.to_string())
}

fn log_change(change: &Change) {
    let kind = &change.kind;
    let name = &change.name;
    match change.action {
        Action::Keep => {
            tracing::warn!("{kind} {name} is in the database and not in this configuration");
        }
        Action::Add => tracing::info!("applied: + {kind} {name}"),
        Action::Update => tracing::info!("applied: ~ {kind} {name}"),
        Action::Remove => tracing::info!("applied: - {kind} {name}"),
    }
}
