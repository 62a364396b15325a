//! `outboxd replay`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::errors::explain;
use super::output::{self, Format, count};
use super::signals::Signals;
use super::source::operate;
use super::{Moment, Source};
use crate::operations::Scope;
use crate::operations::dispatches::Extent;
use crate::operations::replays::{self, Driver, Mode, Request};
use crate::store::Session;
use crate::store::replays::Replay;

/// Progress is printed as a line this often, if there is no terminal or the replay stands still.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// The wait between steps while a publisher's open transaction holds the replay back.
const HELD_BACK_DELAY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The subscription's name
    subscription: String,
    #[command(flatten)]
    bounds: Bounds,
    /// Count the events, and queue nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on with the unfinished replay; repeating its command does the same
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
    /// Events recorded from this time on: 2026-01-31T09:30:00Z, 2026-01-31 (UTC), or 2h for that
    /// long ago
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,
    /// Events recorded before this time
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
    /// The flags as they were typed. This text is stored with the replay, and is how the same
    /// command is recognised later, although `--since 2h` then means another time.
    fn flags(&self) -> String {
        let mut flags = Vec::new();
        if let Some(id) = self.from_id {
            flags.push(format!("--from-id {id}"));
        }
        if let Some(id) = self.to_id {
            flags.push(format!("--to-id {id}"));
        }
        if let Some(since) = &self.since {
            flags.push(format!("--since {}", since.text));
        }
        if let Some(until) = &self.until {
            flags.push(format!("--until {}", until.text));
        }
        if self.all {
            flags.push("--all".to_owned());
        }
        if self.missing {
            flags.push("--missing".to_owned());
        }
        flags.join(" ")
    }
}

impl Args {
    fn mode(&self) -> Mode {
        if self.dry_run {
            Mode::DryRun
        } else {
            Mode::Queue
        }
    }

    /// `None` with `--resume`, which takes its window from the stored replay.
    fn request(&self) -> anyhow::Result<Option<Request<'_>>> {
        if self.resume {
            return Ok(None);
        }
        let bounds = replays::Bounds {
            from_id: self.bounds.from_id,
            to_id: self.bounds.to_id,
            since: self.bounds.since.as_ref().map(|moment| moment.time),
            until: self.bounds.until.as_ref().map(|moment| moment.time),
            all: self.bounds.all,
            only_missing: self.bounds.missing,
        };
        let driver = Driver::Caller {
            description: self.bounds.flags(),
        };
        let request = Request::new(&self.subscription, bounds, self.mode(), driver);
        Ok(Some(request.map_err(explain)?))
    }
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    if args.cancel {
        return cancel(source, &args.subscription, args.format).await;
    }
    let request = args.request()?;
    let session = &mut source.connect().await?;
    let signals = Signals::listen()?;
    let replay = tokio::select! {
        replay = start_and_drive(session, &args, request) => replay?,
        () = signals.nth(1) => bail!("interrupted; run the same command to go on"),
    };

    let subscription = &args.subscription;
    if args.mode() == Mode::Queue {
        // All is queued, so a failure here is none of the command's. The row that it leaves behind
        // shows a finished replay, which is in no later replay's way.
        let _ = operate(session, async |db| replays::finish(db, subscription).await).await;
    }
    let summary = json!({
        "subscription": subscription,
        "dry_run": args.dry_run,
        "events": replay.queued,
        "through_event_id": replay.through_id,
    });
    let events = count(replay.queued, "event");
    args.format.print(&summary, |_| match args.mode() {
        Mode::DryRun => format!("Would queue {events} for {subscription}; this was a dry run."),
        Mode::Queue => format!(
            "Queued {events} for {subscription}. Workers send them behind its live traffic."
        ),
    })
}

async fn start_and_drive(
    session: &mut Session,
    args: &Args,
    request: Option<Request<'_>>,
) -> anyhow::Result<Replay> {
    let start = operate(session, async |db| match &request {
        Some(request) => replays::start(db, Scope::Fleet, request).await,
        None => replays::resume(db, &args.subscription).await,
    });
    let started = start.await?;
    let replay = started.replay;
    if started.is_resumed {
        output::note(format_args!(
            "Going on after event {}, with {} queued.",
            replay.reached_id, replay.queued
        ));
    }
    let advice = match args.mode() {
        Mode::DryRun => "the dry run stopped",
        Mode::Queue => "the replay stopped; run the same command to go on",
    };
    drive(session, replay, args.mode()).await.context(advice)
}

/// Takes steps until the replay is finished.
async fn drive(session: &mut Session, mut replay: Replay, mode: Mode) -> anyhow::Result<Replay> {
    let mut progress = Progress::new(&replay)?;
    while !replay.is_finished() {
        let step_began = Instant::now();
        let advanced = operate(session, async |db| replays::step(db, &replay, mode).await).await?;
        let is_held_back = advanced.reached_id == replay.reached_id;
        replay = advanced;

        if is_held_back {
            progress.held_back(&replay);
            tokio::time::sleep(HELD_BACK_DELAY).await;
        } else {
            progress.advanced(&replay);
            // Resting for as long as the step took keeps the connection idle half of the time.
            tokio::time::sleep(step_began.elapsed()).await;
        }
    }
    Ok(replay)
}

/// Shows how far a replay is, on standard error.
struct Progress {
    bar: ProgressBar,
    last_line: Instant,
}

impl Progress {
    fn new(replay: &Replay) -> anyhow::Result<Self> {
        let template = "replaying {wide_bar} {percent}%, {msg}, {eta} left";
        let bar = ProgressBar::new(replay.through_id.0.abs_diff(replay.after_id.0))
            .with_style(ProgressStyle::with_template(template)?)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self {
            bar,
            last_line: Instant::now(),
        })
    }

    fn advanced(&mut self, replay: &Replay) {
        self.update_bar(replay);
        if !std::io::stderr().is_terminal() {
            self.print_line_if_due(replay, "");
        }
    }

    fn held_back(&mut self, replay: &Replay) {
        self.update_bar(replay);
        let cause = " It waits for an open transaction, which `outboxd consumers` names.";
        self.print_line_if_due(replay, cause);
    }

    fn update_bar(&self, replay: &Replay) {
        let position = replay.reached_id.0.abs_diff(replay.after_id.0);
        self.bar.set_position(position);
        self.bar.set_message(count(replay.queued, "event"));
    }

    fn print_line_if_due(&mut self, replay: &Replay, suffix: &str) {
        if self.last_line.elapsed() <= REPORT_INTERVAL {
            return;
        }
        let events = count(replay.queued, "event");
        let line = format!(
            "At event {} of {}, with {events}.{suffix}",
            replay.reached_id, replay.through_id
        );
        self.bar.suspend(|| output::note(line));
        self.last_line = Instant::now();
    }
}

async fn cancel(source: &Source, subscription: &str, format: Format) -> anyhow::Result<()> {
    let cancelled = source
        .operate(async |db| replays::cancel(db, Scope::Fleet, subscription, Extent::All).await)
        .await?;
    if cancelled.is_nothing() {
        bail!("{subscription} has no unfinished replay, and no replayed dispatch is waiting");
    }
    let number = cancelled.dispatches.count;
    let dispatches = count(number, "dispatch");
    format.print(&json!({"cancelled": number}), |_| {
        format!("The replay is ended, and {dispatches} cancelled.")
    })
}
