//! `outboxd run`.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::signals::Signals;
use super::{Source, apply};
use crate::runtime::{Worker, wait_for_database};
use crate::store::definitions::Options;
use crate::store::schema;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Run only this pool; repeat it for more [default: all]
    #[arg(long = "pool", value_name = "NAME", value_delimiter = ',')]
    pools: Vec<String>,
    /// Migrate and apply first; it never prunes
    #[arg(long)]
    setup: bool,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let signals = Signals::listen()?;
    let worker = args.pools.iter().fold(Worker::new(source.load()?), |worker, pool| worker.pool(pool));
    worker.check()?;
    if source.0.is_none() {
        tracing::warn!("there is no ./outboxd.yaml and no --config, so this worker knows no destination");
    }
    if args.setup {
        tokio::select! {
            outcome = set_up(source, &worker) => outcome?,
            () = signals.nth(1) => return Ok(()),
        }
    }
    work(worker, signals.nth(1), &signals).await
}

async fn set_up(source: &Source, worker: &Worker) -> anyhow::Result<()> {
    let url = worker.config().database.url()?;
    let mut connection = wait_for_database(url).await?;
    match source.0 {
        Some(_) => apply::set_up(&mut connection, worker.config(), Options::default()).await,
        // Applying the defaults would undo the settings that someone's file made.
        None => Ok(schema::migrate(url).await.map(drop)?),
    }
}

/// Works until `stop`. A second signal gives up on the attempts in flight.
pub(super) async fn work(worker: Worker, stop: impl Future<Output = ()>, signals: &Signals) -> anyhow::Result<()> {
    raise_file_limit();
    Ok(worker.run_until(stop, signals.nth(2)).await?)
}

/// Each attempt in flight needs a socket, and the usual soft limit is 1,024.
fn raise_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // macOS refuses its own hard limit, which is infinite.
        let mut wishes = [hard, 10_240].into_iter().filter(|wish| *wish > soft);
        let _ = wishes.any(|wish| setrlimit(Resource::RLIMIT_NOFILE, wish, hard).is_ok());
    }
}
