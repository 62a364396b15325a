//! Each test has destinations of its own, because all tests share the threads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;

use futures_util::FutureExt;
use tracing::Instrument;

use super::budget::LIGHT;
use super::{Owner, is_trial, panics, run, run_heavy, run_once, spend, trial};

fn is_on_heavy_thread() -> bool {
    thread::current().name() == Some("outboxd-cpu")
}

#[tokio::test]
async fn only_work_over_the_budget_leaves_the_thread() {
    let owner = Owner::new("budget", None);
    assert!(!run_once(owner, LIGHT, is_on_heavy_thread).await);
    assert!(run_once(owner, LIGHT + 1, is_on_heavy_thread).await);

    let spending = |cost| move || spend(cost).map(|()| is_on_heavy_thread());
    assert_eq!(run(owner, 1, spending(LIGHT - 1)).await, Ok(false));
    assert_eq!(run(owner, 1, spending(LIGHT)).await, Ok(true));
}

#[test]
fn a_panic_ends_its_trial() {
    let outcome = std::panic::catch_unwind(|| trial(0, || panic!("a bug")));
    assert!(outcome.is_err());
    assert!(!is_trial());
}

#[tokio::test]
async fn a_panic_in_heavy_work_is_caught_by_its_caller_with_its_place() {
    let work = run_heavy::<()>(Owner::new("panic", None), || panic!("a bug"));
    let caught = panics::catch(work).await.unwrap_err();
    assert_eq!(caught.message, "a bug");
    assert!(caught.place.contains("src/tests.rs:"), "{}", caught.place);
}

#[tokio::test]
async fn a_flood_leaves_a_thread_for_others_and_its_abandoned_jobs_are_skipped() {
    let owner = Owner::new("flood", None);
    let mut releases = Vec::new();
    let mut flood = Vec::new();
    for _ in 0..1000 {
        let (release, released) = mpsc::channel::<()>();
        let mut job = Box::pin(run_heavy(owner, move || released.recv()));
        assert_eq!((&mut job).now_or_never(), None);
        releases.push(release);
        flood.push(job);
    }
    assert!(run_heavy(Owner::new("beside", None), is_on_heavy_thread).await);

    // The job is queued when it is first polled, and is dropped right after.
    let has_run = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&has_run);
    let abandoned = run_heavy(owner, move || flag.store(true, Ordering::SeqCst));
    assert_eq!(abandoned.now_or_never(), None);
    drop(releases);
    run_heavy(owner, || ()).await;
    assert!(!has_run.load(Ordering::SeqCst));
}

#[tokio::test]
async fn heavy_work_runs_in_its_callers_span() {
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    let current_span = || tracing::Span::current().metadata().map(|span| span.name());
    let work = run_heavy(Owner::new("span", None), current_span);
    let name = work.instrument(tracing::info_span!("attempt")).await;
    assert_eq!(name, Some("attempt"));
}
