//! `outboxd dev`: a database, the schema, a worker and a live feed, in one process.

mod binaries;
mod cluster;
mod feed_entry;
mod home;
mod mailbox;
mod shop;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Context;
use cluster::Cluster;
use home::Home;
use mailbox::Mailbox;
use shop::Shop;

use super::output::{self, Format};
use super::signals::Signals;
use super::{Source, run, tail};
use crate::config::{Config, DatabaseUrl, Role, Token, values};
use crate::ledger::feed::Feed;
use crate::policy::sealing;
use crate::store::definitions::Options;
use crate::store::{self, events};
use crate::worker::{self, Worker};

/// The ports to try if no address is chosen. With 0, the system picks a free one.
const DEFAULT_PORTS: [u16; 2] = [8080, 0];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where the private PostgreSQL keeps its data [default: a folder per project, in your data
    /// directory]
    #[arg(long, env = "OUTBOXD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Serve HTTP here [default: http.listen, or else 127.0.0.1:8080, or else a free port]
    #[arg(long, env = "OUTBOXD_LISTEN", value_name = "ADDRESS", value_parser = values::address)]
    listen: Option<SocketAddr>,
}

/// Whose database `dev` works on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Database<'a> {
    /// The one that `dev` started. Its password is a throwaway, so the URL may be shown.
    Private { url: &'a str },
    /// The one of `DATABASE_URL` or `database.url`, which others may use too.
    Shared,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let signals = Signals::listen()?;
    let (mut config, shop) = load_config_or_example(source).await?;
    config.listen = args.listen.or(config.listen);
    let _mailbox = Mailbox::open(&mut config).await?;
    if names_a_database(&config)? {
        return serve(config, shop, Database::Shared, &signals).await;
    }

    let home = Home::open(args.data_dir, source.0.as_deref())?;
    let binaries = tokio::select! {
        binaries = binaries::find_or_fetch(&home) => binaries?,
        () = signals.nth(1) => return Ok(()),
    };
    let cluster = Cluster::start(&home, &binaries).await?;
    let outcome = serve_on_cluster(config, shop, &home, &cluster, &signals).await;
    cluster.stop().await;
    outcome
}

async fn load_config_or_example(source: &Source) -> anyhow::Result<(Config, Option<Shop>)> {
    if source.0.is_some() {
        return Ok((source.load()?, None));
    }
    let (config, shop) = Shop::open().await?;
    Ok((config, Some(shop)))
}

/// Whether there is a database URL. One that is missing from the environment counts as none, but
/// one that is malformed is an error.
fn names_a_database(config: &Config) -> anyhow::Result<bool> {
    if let Err(problem) = &config.database.url
        && problem.is_about_environment
    {
        return Ok(false);
    }
    config.database.url()?;
    Ok(true)
}

async fn serve_on_cluster(
    mut config: Config,
    shop: Option<Shop>,
    home: &Home,
    cluster: &Cluster,
    signals: &Signals,
) -> anyhow::Result<()> {
    let folder = home.folder().display();
    output::line(format_args!(
        "PostgreSQL is running, with its data in {folder}"
    ))?;
    let url = cluster.url();
    config.database.url = Ok(DatabaseUrl::parse(url).map_err(anyhow::Error::msg)?);
    serve(config, shop, Database::Private { url }, signals).await
}

/// Sets the database up, then runs the worker and prints the feed until a signal comes.
async fn serve(
    mut config: Config,
    shop: Option<Shop>,
    database: Database<'_>,
    signals: &Signals,
) -> anyhow::Result<()> {
    let url = config.database.url()?.clone();
    let token = add_token_if_none(&mut config);
    let addresses = DEFAULT_PORTS.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let worker = run::open(Worker::new(config), &addresses).await?;
    let console = worker.address.map(|address| console_url(address, token));

    let start_up = start_up(&worker.config, shop.as_ref(), database, console);
    let feed = tokio::select! {
        feed = start_up => feed?,
        () = signals.nth(1) => return Ok(()),
    };

    let subscriptions = subscription_names(&worker.config);
    let mut feed_outcome = Ok(());
    let follow_until_signal = async {
        tokio::select! {
            () = signals.nth(1) => {}
            outcome = tail::follow(&url, feed, Format::default()) => feed_outcome = outcome,
        }
    };
    worker.run(follow_until_signal, signals.nth(2)).await?;

    if shop.is_some() && database == Database::Shared {
        // Otherwise the user's own events would pile up for the example's receiver, which is gone.
        let mut session = store::connect(&url, "dev").await?;
        session
            .run(async |db| store::definitions::remove_subscriptions(db, &subscriptions).await)
            .await?;
    }
    feed_outcome
}

/// Applies the schema and the configuration, tells the user what to try, and publishes the
/// example's events. The feed that it returns starts before those events.
async fn start_up(
    config: &Config,
    shop: Option<&Shop>,
    database: Database<'_>,
    console: Option<String>,
) -> anyhow::Result<Feed> {
    let url = config.database.url()?;
    let mut session = store::connect(url, "dev").await.context(
        "cannot use that database (without DATABASE_URL or database.url, `dev` starts its own)",
    )?;
    if shop.is_some() && database == Database::Shared {
        Shop::refuse_a_database_in_use(&mut session, config).await?;
    }
    let options = match database {
        // A private database follows the file in everything.
        Database::Private { .. } => Options {
            prune: true,
            is_disposable: true,
            ..Options::default()
        },
        // A shared database may hold the definitions of other files.
        Database::Shared => Options::default(),
    };
    worker::set_up::set_up(config, options, None).await?;
    let feed = session
        .run(async |db| Feed::open(db, events::Filter::default(), 0).await)
        .await?;

    if let Some(console) = console {
        output::line(format_args!("\nThe console is at {console}"))?;
    }
    output::line(instructions(database))?;
    if let Some(shop) = shop {
        shop.place_orders(&mut session).await?;
    }
    Ok(feed)
}

/// Gives a configuration that has no token a random one for an admin, and returns that token.
fn add_token_if_none(config: &mut Config) -> Option<String> {
    if !config.tokens.is_empty() {
        return None;
    }
    let token = hex::encode(&sealing::random_key()[..16]);
    config.tokens.push(Token {
        digest: Token::digest(&token),
        name: "dev".to_owned(),
        role: Role::Admin,
        tenant: None,
    });
    Some(token)
}

fn console_url(address: SocketAddr, token: Option<String>) -> String {
    match token {
        Some(token) => format!("http://{address}/#token={token}"),
        None => format!("http://{address}/"),
    }
}

fn subscription_names(config: &Config) -> Vec<String> {
    config
        .subscriptions
        .iter()
        .map(|subscription| subscription.name.clone())
        .collect()
}

fn instructions(database: Database<'_>) -> String {
    const PUBLISH: &str = "SELECT outboxd.publish('order.created', 'order', '42', \
                           jsonb_build_object('total_cents', 1200))";
    let url = match database {
        Database::Private { url } => url,
        Database::Shared => "\"$DATABASE_URL\"",
    };
    let mut text = String::from("\nPublish an event from another terminal:\n\n");
    text += &format!("  psql {url} -c \"{PUBLISH}\"\n\n");
    if database != Database::Shared {
        text += "and point other commands, or your application, at it:\n\n";
        text += &format!("  export DATABASE_URL={url}\n\n");
    }
    text + "Ctrl-C stops everything.\n"
}
