//! The faults, and how each is caused.

use std::sync::atomic::Ordering;

use fastrand::Rng;
use nix::sys::signal::Signal;
use sqlx::Executor;
use tokio::time::sleep;

use super::deployment::{Deployment, LEASE};
use super::servers::Servers;
use crate::support::api::CLIENT;
use crate::support::{Http, Running, eventually};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    Freeze,
    Crash,
    Cut,
    Silence,
    Flap,
    /// A worker is frozen, another is killed, receivers flap and the server crashes, all at once.
    Overlap,
    FrozenApiWrite,
    /// Every claim fails, until that is reported.
    BrokenClaims,
    Failover,
    Switchover,
}

/// Every kind of fault at least once, in random order. Those that copy the database come only once.
pub fn plan_faults(events: i64, random: &mut Rng) -> Vec<Fault> {
    let kinds = [
        Fault::Kill,
        Fault::Freeze,
        Fault::Crash,
        Fault::Cut,
        Fault::Silence,
        Fault::Flap,
        Fault::Overlap,
        Fault::FrozenApiWrite,
        Fault::BrokenClaims,
    ];
    let count = kinds.len().max(events as usize / 25_000);
    let mut faults: Vec<Fault> = kinds.into_iter().cycle().take(count).collect();
    faults.extend([Fault::Failover, Fault::Switchover]);
    random.shuffle(&mut faults);
    faults
}

pub struct Victims<'a> {
    pub deployment: &'a Deployment,
    pub servers: &'a mut Servers,
    pub workers: &'a mut [Running],
    /// The index of the worker that is hit.
    pub chosen: usize,
}

impl Victims<'_> {
    /// Returns once the fault is over.
    pub async fn inject(&mut self, fault: Fault) {
        match fault {
            Fault::Kill => self.kill_and_replace(self.chosen).await,
            Fault::Freeze => {
                self.signal(Signal::SIGSTOP);
                sleep(LEASE * 3 / 2).await;
                self.signal(Signal::SIGCONT);
            }
            Fault::Crash => self.servers.crash_and_recover(),
            Fault::Cut => self.servers.address.cut(),
            Fault::Silence => self.servers.address.silence(),
            Fault::Flap => {
                self.set_flapping(true);
                sleep(LEASE / 2).await;
                self.set_flapping(false);
            }
            Fault::Overlap => self.overlap().await,
            Fault::FrozenApiWrite => self.freeze_in_api_write().await,
            Fault::BrokenClaims => self.break_claims().await,
            Fault::Failover => self.servers.fail_over().await,
            Fault::Switchover => self.servers.switch_over().await,
        }
    }

    fn signal(&self, signal: Signal) {
        self.workers[self.chosen].signal(signal);
    }

    fn set_flapping(&self, is_flapping: bool) {
        let receivers = &self.deployment.receivers;
        receivers.is_flapping.store(is_flapping, Ordering::SeqCst);
    }

    async fn kill_and_replace(&mut self, index: usize) {
        self.workers[index].signal(Signal::SIGKILL);
        self.workers[index] = self.deployment.worker().await;
    }

    async fn overlap(&mut self) {
        self.set_flapping(true);
        self.signal(Signal::SIGSTOP);
        let other = (self.chosen + 1) % self.workers.len();
        self.workers[other].signal(Signal::SIGKILL);
        self.servers.crash_and_recover();
        self.kill_and_replace(other).await;
        self.servers.address.cut();
        sleep(LEASE).await;
        self.signal(Signal::SIGCONT);
        self.set_flapping(false);
    }

    /// The worker stays frozen until the application has published on the same aggregate.
    async fn freeze_in_api_write(&mut self) {
        const PUBLISH: &str = "SELECT outboxd.publish('note', 'api', '1', '{}')";
        let url = Http::of(&mut self.workers[self.chosen]).await.url + "/v1/events";
        let mut application = self.deployment.execute(&format!("BEGIN; {PUBLISH}")).await;
        let request = CLIENT
            .post(url)
            .bearer_auth("admin")
            .header("idempotency-key", fastrand::u64(..))
            .body(r#"{"event_type": "note", "aggregate_type": "api", "aggregate_id": 1, "payload": {}}"#);
        let request = tokio::spawn(request.send());
        let is_waiting = "SELECT EXISTS (SELECT FROM pg_stat_activity
                                         WHERE application_name = 'outboxd api writer' AND wait_event_type = 'Lock')";
        self.wait_until(is_waiting).await;
        self.signal(Signal::SIGSTOP);
        application
            .execute("COMMIT; SET lock_timeout = '30s'")
            .await
            .unwrap();
        application.execute(PUBLISH).await.unwrap();
        self.signal(Signal::SIGCONT);
        request.await.unwrap().unwrap();
    }

    async fn break_claims(&self) {
        self.deployment.break_claims().await;
        let work = "SELECT outboxd.publish('order.plain', 'spare', gen_random_uuid(),
                                           jsonb_build_object('n', -txid_current()))";
        self.deployment.execute(work).await;
        self.wait_until("SELECT EXISTS (SELECT FROM outboxd.list_stalls() WHERE cause = 'broken')")
            .await;
        self.deployment
            .execute("DROP FUNCTION sabotage CASCADE")
            .await;
    }

    async fn wait_until(&self, condition: &'static str) {
        let mut connection = self.deployment.sandbox.connection().await;
        eventually(condition, async || {
            sqlx::query_scalar(condition)
                .fetch_one(&mut connection)
                .await
                .unwrap()
        })
        .await;
    }
}
