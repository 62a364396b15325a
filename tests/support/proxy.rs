//! A TCP proxy to a loopback server, whose connections can be cut or go silent, and which can be pointed elsewhere.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use tokio::io::{copy, copy_bidirectional, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::broadcast;

pub struct Proxy {
    port: u16,
    server: Arc<AtomicU16>,
    /// Whether to go silent, or else to close.
    faults: broadcast::Sender<bool>,
}

impl Proxy {
    pub async fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Arc::new(AtomicU16::new(server));
        let faults = broadcast::Sender::new(16);
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            server: Arc::clone(&server),
            faults: faults.clone(),
        };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(
                    client,
                    server.load(Ordering::SeqCst),
                    faults.subscribe(),
                ));
            }
        });
        proxy
    }

    /// A URL of the server, as one of this proxy.
    pub fn instead_of(&self, url: &str) -> String {
        url.replace(
            &format!(":{}/", self.server.load(Ordering::SeqCst)),
            &format!(":{}/", self.port),
        )
    }

    pub fn point_at(&self, server: u16) {
        self.server.store(server, Ordering::SeqCst);
    }

    /// Of the connections that are open now. New ones work.
    pub fn cut(&self) {
        let _ = self.faults.send(false);
    }

    /// Likewise. Neither side hears anything more, until the client gives up.
    pub fn silence(&self) {
        let _ = self.faults.send(true);
    }
}

async fn relay(
    mut client: TcpStream,
    server: u16,
    mut faults: broadcast::Receiver<bool>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let is_silent = tokio::select! {
        _ = copy_bidirectional(&mut client, &mut server) => false,
        fault = faults.recv() => fault == Ok(true),
    };
    if is_silent {
        copy(&mut client, &mut sink()).await?;
    }
    Ok(())
}
