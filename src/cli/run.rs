//! `outboxd run`.

use std::net::SocketAddr;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Source;
use super::signals::Signals;
use crate::config::{Config, values};
use crate::runtime::wait_for_database;
use crate::store::definitions::Options;
use crate::store::schema;
use crate::worker::{self, Opened, Worker};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Run only this pool; repeat it for more [default: all]
    #[arg(long = "pool", value_name = "NAME", value_delimiter = ',')]
    pools: Vec<String>,
    /// Migrate and apply first; it never prunes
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
    let worker = open(
        args.pools
            .iter()
            .fold(Worker::new(config), |worker, pool| worker.pool(pool)),
        &[],
    )
    .await?;
    if source.0.is_none() {
        tracing::warn!(
            "there is no ./outboxd.yaml and no --config, so this worker knows no destination"
        );
    }
    if args.setup {
        tokio::select! {
            outcome = set_up(source, &worker.config) => outcome?,
            () = signals.nth(1) => return Ok(()),
        }
    }
    // A second signal gives up on the attempts in flight.
    Ok(worker.run(signals.nth(1), signals.nth(2)).await?)
}

async fn set_up(source: &Source, config: &Config) -> anyhow::Result<()> {
    if source.0.is_some() {
        return Ok(worker::set_up(config, Options::default()).await?);
    }
    // Applying the defaults would undo the settings that someone's file made.
    let url = config.database.url()?;
    wait_for_database(url).await?;
    schema::migrate(url, schema::DEFAULT_LOCK_WAIT).await?;
    Ok(())
}

pub(super) async fn open(worker: Worker, fallbacks: &[SocketAddr]) -> anyhow::Result<Opened> {
    raise_file_limit();
    Ok(worker.open(fallbacks).await?)
}

/// Each attempt in flight needs a socket, and the usual soft limit is 1,024.
fn raise_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // macOS refuses its own hard limit, which is infinite.
        let mut wishes = [hard, 10_240].into_iter().filter(|wish| *wish > soft);
        let _ = wishes.any(|wish| setrlimit(Resource::RLIMIT_NOFILE, wish, hard).is_ok());
    }
}
