//! `outboxd pause` and `outboxd resume`.

use anyhow::bail;

use super::{Source, Usage, output};
use crate::config::nearest;
use crate::store::controls::{self, Subject};

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(super) struct Args {
    /// A pool or a destination
    name: Option<String>,
    /// A pool
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// A destination, as `billing` or `webhook:billing`
    #[arg(long, visible_alias = "endpoint", value_name = "NAME")]
    destination: Option<String>,
}

pub(super) async fn run(source: &Source, args: Args, is_paused: bool) -> anyhow::Result<()> {
    let (name, is_pool, kind) = match (args.name, args.pool, args.destination) {
        (_, Some(pool), _) => (pool, Some(true), "pool"),
        (_, _, Some(destination)) => (destination, Some(false), "destination"),
        (name, ..) => (name.unwrap_or_default(), None, "pool or destination"),
    };
    let mut session = source.connect().await?;
    let (named, others) = session
        .run(async |db| controls::find(db, &name, is_pool).await)
        .await?;
    let subject = match named.as_slice() {
        [subject] => subject,
        [] => {
            bail!(
                "the database knows no {kind} `{name}`; {}",
                nearest(&name, others.iter().map(Subject::short_name))
            )
        }
        several => {
            let flag = |subject: &Subject| {
                format!(
                    "--{} {}",
                    if subject.is_pool {
                        "pool"
                    } else {
                        "destination"
                    },
                    subject.name
                )
            };
            bail!(Usage(format!(
                "`{name}` is ambiguous; write {}",
                several.iter().map(flag).collect::<Vec<_>>().join(" or ")
            )))
        }
    };
    let name = &subject.name;
    let has_changed = session
        .run(async |db| controls::set_paused(db, subject, is_paused).await)
        .await?;
    output::line(match (has_changed, is_paused) {
        (true, true) => format!("Paused {name}. Attempts in flight will finish."),
        (true, false) => format!("Resumed {name}."),
        (false, true) => format!("{name} was already paused."),
        (false, false) if subject.is_pool => format!("{name} was not paused."),
        (false, false) => format!(
            "{name} was not paused, disabled or on a break. An open breaker closes by itself."
        ),
    })
}
