use std::sync::RwLock;
use std::time::Duration;

use super::*;

/// Only a test that fails waits this long.
const DEADLINE: Duration = Duration::from_secs(60);

/// Stands in for the system's resolver. A name that starts with `hang` gets no answer for as long
/// as the test holds the gate's write lock.
#[derive(Default)]
struct FakeResolver {
    gate: RwLock<()>,
    asked: Mutex<Vec<String>>,
}

impl FakeResolver {
    fn threads(self: &Arc<Self>, limits: Limits) -> Threads {
        let resolver = Arc::clone(self);
        Threads::new(limits, move |host| {
            resolver.asked.lock().unwrap().push(host.to_owned());
            if host.starts_with("hang") {
                drop(resolver.gate.read());
            }
            Ok(vec![SocketAddr::from(([127, 0, 0, 1], 0))])
        })
    }

    fn asked(&self) -> Vec<String> {
        self.asked.lock().unwrap().clone()
    }
}

fn plenty() -> Limits {
    Limits::for_files(65_536)
}

/// Runs `work` on a runtime of its own, and then drops that runtime.
fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(DEADLINE, work).await.unwrap() })
}

#[test]
fn requests_for_one_name_share_a_lookup() {
    let resolver = Arc::new(FakeResolver::default());
    let threads = resolver.threads(plenty());
    let gate = resolver.gate.write().unwrap();
    let requests: Vec<_> = (0..1000)
        .map(|_| threads.request("hang", Source::Outside))
        .collect();

    drop(gate);
    block_on(async {
        for request in requests {
            assert_eq!(request.answer().await.unwrap().len(), 1);
        }
    });
    assert_eq!(resolver.asked(), ["hang"]);
}

#[test]
fn hanging_names_hold_up_neither_a_new_name_nor_the_runtime() {
    let resolver = Arc::new(FakeResolver::default());
    let threads = resolver.threads(plenty());
    let _gate = resolver.gate.write().unwrap();

    // This returns only if dropping the runtime does not wait for the lookups.
    let addresses = block_on(async {
        // These are twice as many as tokio has blocking threads.
        let _crowd: Vec<_> = (0..1024)
            .map(|number| threads.request(&format!("hang-{number}"), Source::Outside))
            .collect();
        tokio::task::spawn_blocking(|| ()).await.unwrap();
        threads.request("new", Source::Outside).answer().await
    });
    assert_eq!(addresses.unwrap().len(), 1);
}

#[test]
fn a_queued_lookup_runs_once_there_is_room_unless_its_request_has_left() {
    let resolver = Arc::new(FakeResolver::default());
    let threads = resolver.threads(Limits {
        running: 1,
        ..plenty()
    });
    let gate = resolver.gate.write().unwrap();
    let _hanging = threads.request("hang", Source::Outside);
    let patient = threads.request("patient", Source::Outside);
    drop(threads.request("impatient", Source::Outside));

    drop(gate);
    block_on(patient.answer()).unwrap();
    assert_eq!(resolver.asked(), ["hang", "patient"]);
}

#[test]
fn a_failed_lookup_gives_the_resolvers_reason() {
    let threads = Threads::new(plenty(), |_| Err(io::Error::other("no such name")));
    let error = block_on(threads.request("host", Source::Outside).answer()).unwrap_err();
    assert_eq!(error.to_string(), "no such name");
}
