//! A TCP proxy to a loopback server that cuts its connections after a chosen number of bytes, in
//! the middle of whatever is passing.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::Sandbox;

/// The proxy passes everything until `allow` limits it.
pub struct CuttingProxy {
    pub port: u16,
    /// Bytes that may still reach the server. At 0, every connection is closed.
    budget: watch::Sender<usize>,
}

impl CuttingProxy {
    /// Starts a proxy to the loopback port `server`.
    pub async fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let budget = watch::Sender::new(usize::MAX);
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            budget: budget.clone(),
        };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, server, budget.clone()));
            }
        });
        proxy
    }

    /// Lets this many more bytes reach the server before the connections are cut.
    pub fn allow(&self, bytes: usize) {
        self.budget.send_replace(bytes);
    }

    /// Publishes `count` orders and has a worker deliver them through two outages. The worker
    /// starts with the server out of reach, and loses it again after `bytes_until_cut` bytes, in
    /// the middle of the backlog. Returns the worker once every order is sent.
    pub async fn drain_through_cuts(
        &self,
        sandbox: &Sandbox,
        count: usize,
        bytes_until_cut: usize,
    ) -> super::Running {
        const FAILURES: &str = "SELECT count(*) FROM outboxd.dispatch_attempts";
        self.allow(0);
        sandbox.publish_orders(count).await;
        let worker = sandbox.worker().await;
        sandbox
            .wait_for(&format!("SELECT ({FAILURES}) > 0"), "t")
            .await;
        self.allow(bytes_until_cut);
        super::eventually("the proxy cuts the connections", async || {
            *self.budget.borrow() == 0
        })
        .await;
        let failures = sandbox.text(FAILURES).await;
        sandbox
            .wait_for(&format!("SELECT ({FAILURES}) > {failures}"), "t")
            .await;
        let query = "SELECT bool_or(status <> 'sent') FROM outboxd.outbox_dispatches";
        assert_eq!(sandbox.text(query).await, "t");
        self.allow(usize::MAX);
        sandbox.wait_until_all_sent().await;
        worker
    }
}

async fn relay(
    mut client: TcpStream,
    server: u16,
    budget: watch::Sender<usize>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = server.split();
    let forward = async {
        let mut buffer = [0; 4096];
        while let read @ 1.. = from_client.read(&mut buffer).await? {
            to_server.write_all(&buffer[..read]).await?;
            budget.send_modify(|left| *left = left.saturating_sub(read));
        }
        Ok(())
    };
    let mut watcher = budget.subscribe();
    tokio::select! {
        biased;
        _ = watcher.wait_for(|left| *left == 0) => Ok(()),
        outcome = forward => outcome,
        outcome = tokio::io::copy(&mut from_server, &mut to_client) => outcome.map(drop),
    }
}
