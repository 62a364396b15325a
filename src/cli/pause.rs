//! `outboxd pause` and `outboxd resume`.

use super::{Source, output};
use crate::operations::Scope;
use crate::operations::controls::{self, Kind, Name};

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

impl Args {
    /// The argument parser has seen to it that exactly one of the three is given.
    fn target(&self) -> Name<'_> {
        if let Some(text) = &self.pool {
            let kind = Some(Kind::Pool);
            return Name { kind, text };
        }
        if let Some(text) = &self.destination {
            let kind = Some(Kind::Destination);
            return Name { kind, text };
        }
        let text = self.name.as_deref().unwrap_or_default();
        Name { kind: None, text }
    }
}

pub(super) async fn pause(source: &Source, args: Args) -> anyhow::Result<()> {
    let paused = source
        .operate(async |db| controls::pause(db, args.target()).await)
        .await?;
    let name = &paused.target.name;
    if paused.has_changed {
        output::line(format!("Paused {name}. Attempts in flight will finish."))
    } else {
        output::line(format!("{name} was already paused."))
    }
}

pub(super) async fn resume(source: &Source, args: Args) -> anyhow::Result<()> {
    let resumed = source
        .operate(async |db| controls::resume(db, Scope::Fleet, args.target()).await)
        .await?;
    let name = &resumed.target.name;
    if resumed.has_changed {
        return output::line(format!("Resumed {name}."));
    }
    match resumed.target.kind {
        Kind::Pool => output::line(format!("{name} was not paused.")),
        Kind::Destination => output::line(format!(
            "{name} was not paused, disabled or on a break. An open breaker closes by itself."
        )),
    }
}
