//! `outboxd run`.

use std::net::SocketAddr;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Source;
use super::signals::Signals;
use crate::config::values;
use crate::runtime::wait_for_database;
use crate::store::schema;
use crate::worker::set_up::{self, Unapplied};
use crate::worker::{Opened, Worker};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Run only this pool; repeat it for more [default: all]
    #[arg(long = "pool", value_name = "NAME", value_delimiter = ',')]
    pools: Vec<String>,
    /// Run `migrate` and `apply` first, without --prune
    #[arg(long)]
    setup: bool,
    /// Serve HTTP here, such as 127.0.0.1:8080 [default: http.listen]
    #[arg(long, env = "OUTBOXD_LISTEN", value_name = "ADDRESS", value_parser = values::address)]
    listen: Option<SocketAddr>,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let signals = Signals::listen()?;
    let mut config = source.load()?;
    config.listen = args.listen.or(config.listen);
    let mut worker = Worker::new(config);
    for pool in &args.pools {
        worker = worker.pool(pool);
    }
    let worker = open(worker, &[]).await?;
    if source.0.is_none() {
        tracing::warn!(
            "there is no ./outboxd.yaml and no --config, so this worker knows no destination"
        );
    }
    let mut unapplied = None;
    if args.setup {
        tokio::select! {
            outcome = set_up(source, &worker) => unapplied = outcome?,
            () = signals.nth(1) => return Ok(()),
        }
    }
    let stop = async {
        tokio::select! {
            () = signals.nth(1) => {}
            never = set_up::apply_later(unapplied) => match never {},
        }
    };
    // The first signal lets the attempts in flight finish. A second one gives up on them.
    Ok(worker.run(stop, signals.nth(2)).await?)
}

/// Returns the configuration if it must wait for the workers of a later one to go.
async fn set_up(source: &Source, worker: &Opened) -> anyhow::Result<Option<Unapplied>> {
    let config = &worker.config;
    if source.0.is_some() {
        return Ok(set_up::for_worker(worker).await?);
    }
    // Without a file, only migrate. Applying the defaults would undo the settings that another
    // worker's file has applied.
    let url = config.database.url()?;
    wait_for_database(url).await?;
    schema::migrate(url, schema::LockLimits::default()).await?;
    Ok(None)
}

/// Opens a worker that has the process to itself, and so may change the process's limits.
pub(super) async fn open(worker: Worker, fallbacks: &[SocketAddr]) -> anyhow::Result<Opened> {
    raise_file_limit();
    Ok(worker.open(fallbacks).await?)
}

/// Each attempt in flight needs a socket, and the usual soft limit is 1,024.
fn raise_file_limit() {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return;
    };
    // On macOS the hard limit is infinite, and is refused as a soft limit. 10,240 is accepted.
    for limit in [hard, 10_240] {
        if limit > soft && setrlimit(Resource::RLIMIT_NOFILE, limit, hard).is_ok() {
            return;
        }
    }
}
