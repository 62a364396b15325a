//! `outboxd dev`: a database, the schema, a worker and a live feed, in one process.

mod binaries;
mod cluster;
mod home;
mod mailbox;
mod shop;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Context;
use cluster::Cluster;
use home::Home;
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

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where the private PostgreSQL keeps its data [default: a folder per project, in your data directory]
    #[arg(long, env = "OUTBOXD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Serve HTTP here [default: http.listen, or else 127.0.0.1:8080, or else a free port]
    #[arg(long, env = "OUTBOXD_LISTEN", value_name = "ADDRESS", value_parser = values::address)]
    listen: Option<SocketAddr>,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let signals = Signals::listen()?;
    let (mut config, shop) = match source.0 {
        Some(_) => (source.load()?, None),
        None => Shop::open()
            .await
            .map(|(config, shop)| (config, Some(shop)))?,
    };
    config.listen = args.listen.or(config.listen);
    let _mailbox = mailbox::Mailbox::open(&mut config).await?;
    let is_configured = match &config.database.url {
        Err(problem) if problem.is_about_environment => false,
        _ => config.database.url().map(|_| true)?,
    };
    if is_configured {
        return serve(config, shop, None, &signals).await;
    }

    let home = Home::open(args.data_dir, source.0.as_deref())?;
    let binaries = tokio::select! {
        binaries = binaries::find_or_fetch(&home) => binaries?,
        () = signals.nth(1) => return Ok(()),
    };
    let cluster = Cluster::start(&home, &binaries).await?;
    let outcome = async {
        output::line(format_args!(
            "PostgreSQL is running, with its data in {}",
            home.folder().display()
        ))?;
        config.database.url = Ok(DatabaseUrl::parse(cluster.url()).map_err(anyhow::Error::msg)?);
        serve(config, shop, Some(cluster.url()), &signals).await
    };
    let outcome = outcome.await;
    cluster.stop().await;
    outcome
}

/// `private_url` is that of the private database, whose throwaway password may be shown.
async fn serve(
    mut config: Config,
    shop: Option<Shop>,
    private_url: Option<&str>,
    signals: &Signals,
) -> anyhow::Result<()> {
    let url = config.database.url()?.clone();
    let token = config
        .tokens
        .is_empty()
        .then(|| hex::encode(&sealing::random_key()[..16]));
    let admin = |token: &String| Token {
        digest: Token::digest(token),
        name: "dev".to_owned(),
        role: Role::Admin,
        tenant: None,
    };
    config.tokens.extend(token.as_ref().map(admin));
    let worker = run::open(
        Worker::new(config),
        &[8080, 0].map(|port| (Ipv4Addr::LOCALHOST, port).into()),
    )
    .await?;
    let config = &worker.config;
    let start = async {
        let mut session = store::connect(&url, "dev").await.context(
            "cannot use that database (without DATABASE_URL or database.url, `dev` starts its own)",
        )?;
        if shop.is_some() && private_url.is_none() {
            Shop::refuse_a_database_in_use(&mut session, config).await?;
        }
        // A private database follows the file; a shared one may hold other files' definitions.
        let is_private = private_url.is_some();
        worker::set_up(
            config,
            Options {
                prune: is_private,
                is_disposable: is_private,
                ..Options::default()
            },
        )
        .await?;
        let feed = session
            .run(async |db| Feed::open(db, events::Filter::default(), 0).await)
            .await?;
        if let Some(address) = worker.address {
            let login = token
                .as_ref()
                .map(|token| format!("#token={token}"))
                .unwrap_or_default();
            output::line(format_args!("\nThe console is at http://{address}/{login}"))?;
        }
        output::line(instructions(private_url))?;
        if let Some(shop) = &shop {
            shop.place_orders(&mut session).await?;
        }
        anyhow::Ok(feed)
    };
    let feed = tokio::select! {
        feed = start => feed?,
        () = signals.nth(1) => return Ok(()),
    };
    let mut feed_ended = Ok(());
    let stop = async {
        tokio::select! {
            () = signals.nth(1) => {}
            outcome = tail::follow(&url, feed, Format::default()) => feed_ended = outcome,
        }
    };
    let subscriptions: Vec<String> = config
        .subscriptions
        .iter()
        .map(|subscription| subscription.name.clone())
        .collect();
    worker.run(stop, signals.nth(2)).await?;
    if shop.is_some() && private_url.is_none() {
        // Or the user's own events would pile up for a receiver that is gone.
        let mut session = store::connect(&url, "dev").await?;
        session
            .run(async |db| store::definitions::remove_subscriptions(db, &subscriptions).await)
            .await?;
    }
    feed_ended
}

fn instructions(private_url: Option<&str>) -> String {
    let url = private_url.unwrap_or("\"$DATABASE_URL\"");
    let publish = "SELECT outboxd.publish('order.created', 'order', '42', jsonb_build_object('total_cents', 1200))";
    let export = private_url
        .map(|url| format!("and point other commands, or your application, at it:\n\n  export DATABASE_URL={url}\n\n"));
    format!(
        "\nPublish an event from another terminal:\n\n  psql {url} -c \"{publish}\"\n\n{}Ctrl-C stops everything.\n",
        export.unwrap_or_default()
    )
}
