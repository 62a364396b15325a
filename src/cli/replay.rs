//! `outboxd replay`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::output::{self, Format, count};
use super::signals::Signals;
use super::{Moment, Source, Usage};
use crate::store::Session;
use crate::store::dispatches::{self, Acted};
use crate::store::replays::{self, Replay, Window};

/// Where there is no terminal to draw on, progress is a line this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const HELD_BACK_PAUSE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The subscription's name
    subscription: String,
    #[command(flatten)]
    bounds: Bounds,
    /// Count the events, and queue nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on with the unfinished replay, as the same command again would
    #[arg(long, conflicts_with = "Bounds")]
    resume: bool,
    /// Forget the unfinished replay, and cancel the replayed dispatches that are not yet sent
    #[arg(long, conflicts_with_all = ["Bounds", "resume", "dry_run"])]
    cancel: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
struct Bounds {
    /// From this event on
    #[arg(long, value_name = "ID")]
    from_id: Option<i64>,
    /// Up to and including this event [default: the latest]
    #[arg(long, value_name = "ID")]
    to_id: Option<i64>,
    /// Recorded from this time on: 2026-01-31T09:30:00Z, 2026-01-31 (UTC), or 2h for that long ago
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,
    /// Recorded before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,
    /// The whole ledger
    #[arg(long, conflicts_with_all = ["from_id", "to_id", "since", "until"])]
    all: bool,
    /// Only events that have no dispatch of this subscription yet, as for a backfill
    #[arg(long)]
    missing: bool,
}

impl Bounds {
    /// The flags as they were given, and what they mean.
    fn read(self) -> Result<(String, Window), Usage> {
        let Self {
            from_id,
            to_id,
            since,
            until,
            all,
            missing,
        } = self;
        let flags = [
            from_id.map(|id| format!("--from-id {id}")),
            to_id.map(|id| format!("--to-id {id}")),
            since
                .as_ref()
                .map(|moment| format!("--since {}", moment.text)),
            until
                .as_ref()
                .map(|moment| format!("--until {}", moment.text)),
            all.then(|| "--all".to_owned()),
        ];
        let [since, until] = [since, until].map(|moment| moment.map(|moment| moment.time));
        if flags.iter().all(Option::is_none) {
            return Err(Usage(
                "say which events: --from-id, --to-id, --since, --until or --all".to_owned(),
            ));
        } else if from_id.zip(to_id).is_some_and(|(from, to)| from > to)
            || since.zip(until).is_some_and(|(since, until)| since > until)
        {
            return Err(Usage("the window ends before it starts".to_owned()));
        }
        let flags: Vec<String> = flags
            .into_iter()
            .flatten()
            .chain(missing.then(|| "--missing".to_owned()))
            .collect();
        Ok((
            flags.join(" "),
            Window {
                from_id,
                to_id,
                since,
                until,
                only_missing: missing,
            },
        ))
    }
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let Args {
        subscription,
        bounds,
        dry_run,
        resume,
        cancel,
        format,
    } = args;
    let request = (!resume && !cancel).then(|| bounds.read()).transpose()?;
    let mut session = source.connect().await?;
    if cancel {
        return give_up(&mut session, &subscription, format).await;
    }
    let signals = Signals::listen()?;
    let work = async {
        let replay = begin(&mut session, &subscription, request, dry_run).await?;
        let advice = if dry_run {
            "the dry run stopped"
        } else {
            "the replay stopped; run the same command to go on"
        };
        finish(&mut session, replay, dry_run).await.context(advice)
    };
    let replay = tokio::select! {
        replay = work => replay?,
        () = signals.nth(1) => bail!("interrupted; run the same command to go on"),
    };
    if !dry_run {
        // If this fails, the next replay finds it finished.
        let _ = session
            .run(async |db| replays::forget(db, &subscription).await)
            .await;
    }
    let summary = json!({"subscription": subscription, "dry_run": dry_run, "events": replay.queued, "through_event_id": replay.through_id});
    format.print(&summary, |_| {
        match (count(replay.queued, "event"), dry_run) {
            (events, true) => {
                format!("Would queue {events} for {subscription}; this was a dry run.")
            }
            (events, false) => format!(
                "Queued {events} for {subscription}. Workers send them behind its live traffic."
            ),
        }
    })
}

/// The unfinished replay if that is what is asked for, or else a new one.
async fn begin(
    session: &mut Session,
    subscription: &str,
    request: Option<(String, Window)>,
    dry_run: bool,
) -> anyhow::Result<Replay> {
    let unfinished = session
        .run(async |db| replays::unfinished(db, subscription).await)
        .await?;
    match (unfinished, request) {
        (Some(replay), request)
            if request
                .as_ref()
                .is_none_or(|(flags, _)| *flags == replay.request) =>
        {
            output::note(format_args!(
                "Going on after event {}, with {} queued.",
                replay.reached_id, replay.queued
            ));
            Ok(replay)
        }
        (Some(replay), _) if !dry_run && !replay.is_finished() => {
            bail!(
                "{subscription} has an unfinished replay ({}); finish it with --resume, or end it with --cancel",
                replay.request
            )
        }
        (_, None) => bail!("{subscription} has no unfinished replay"),
        (_, Some((flags, window))) => {
            let replay = session
                .run(async |db| replays::plan(db, subscription, &flags, &window).await)
                .await?;
            if dry_run || replay.is_finished() {
                return Ok(replay);
            }
            session
                .run(async |db| replay.store(db).await)
                .await?
                .context("another replay of it has just begun")
        }
    }
}

async fn finish(
    session: &mut Session,
    mut replay: Replay,
    dry_run: bool,
) -> anyhow::Result<Replay> {
    let length = (replay.through_id.0 - replay.after_id.0).unsigned_abs();
    let style = ProgressStyle::with_template("replaying {wide_bar} {percent}%, {msg}, {eta} left")?;
    let bar = ProgressBar::new(length)
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear);
    let mut reported = Instant::now();
    while !replay.is_finished() {
        let (started, before) = (Instant::now(), replay.reached_id);
        let step = session
            .run(async |db| {
                if dry_run {
                    replay.count(db).await
                } else {
                    replay.advance(db).await
                }
            })
            .await?;
        replay = step.context("another command has finished or cancelled it")?;
        bar.set_position((replay.reached_id.0 - replay.after_id.0).unsigned_abs());
        bar.set_message(count(replay.queued, "event"));
        let is_held_back = replay.reached_id == before;
        if (is_held_back || !std::io::stderr().is_terminal())
            && reported.elapsed() > REPORT_INTERVAL
        {
            let cause = if is_held_back {
                " It waits for an open transaction, which `outboxd consumers` names."
            } else {
                ""
            };
            let progress = format!(
                "At event {} of {}, with {}.{cause}",
                replay.reached_id,
                replay.through_id,
                bar.message()
            );
            bar.suspend(|| output::note(progress));
            reported = Instant::now();
        }
        // It takes at most half of one connection's time.
        tokio::time::sleep(if is_held_back {
            HELD_BACK_PAUSE
        } else {
            started.elapsed()
        })
        .await;
    }
    Ok(replay)
}

async fn give_up(session: &mut Session, subscription: &str, format: Format) -> anyhow::Result<()> {
    let was_unfinished = session
        .run(async |db| replays::forget(db, subscription).await)
        .await?;
    let filter = dispatches::Filter {
        replayed_to: Some(subscription.to_owned()),
        ..Default::default()
    };
    match session
        .run(async |db| dispatches::act(db, dispatches::Action::Cancel, &filter).await)
        .await?
    {
        Acted::On(rows, _) if was_unfinished || rows > 0 => {
            format.print(&json!({"cancelled": rows}), |_| {
                format!(
                    "The replay is ended, and {} cancelled.",
                    count(rows, "dispatch")
                )
            })
        }
        _ => bail!("{subscription} has no unfinished replay, and no replayed dispatch is waiting"),
    }
}
