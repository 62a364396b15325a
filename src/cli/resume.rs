//! `outboxd resume`.

use anyhow::bail;

use super::{Source, output};
use crate::store::definitions;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The destination, as `billing` or `webhook:billing`
    #[arg(long, value_name = "NAME")]
    destination: String,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let named = definitions::resume(&mut source.connect().await?, &args.destination).await?;
    if named.is_empty() {
        bail!("the database has no destination `{}`; `outboxd status` lists those with a backlog", args.destination);
    }
    named.into_iter().try_for_each(|(destination, was_disabled)| match was_disabled {
        true => output::line(format_args!("Resumed {destination}.")),
        false => output::line(format_args!("{destination} was not disabled.")),
    })
}
