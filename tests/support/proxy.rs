//! A TCP proxy to a loopback server, whose connections can be cut or go silent, and which can be
//! pointed elsewhere.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use tokio::io::{copy, copy_bidirectional, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::broadcast;

/// What happens to the connections that are open.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Cut,
    Silence,
}

/// The proxy passes everything until a test causes a fault.
pub struct Proxy {
    port: u16,
    server: Arc<AtomicU16>,
    faults: broadcast::Sender<Fault>,
}

impl Proxy {
    /// Starts a proxy to the loopback port `server`.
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

    /// Rewrites a URL of the server so that it goes through this proxy.
    pub fn instead_of(&self, url: &str) -> String {
        url.replace(
            &format!(":{}/", self.server.load(Ordering::SeqCst)),
            &format!(":{}/", self.port),
        )
    }

    /// Sends new connections to another loopback port.
    pub fn point_at(&self, server: u16) {
        self.server.store(server, Ordering::SeqCst);
    }

    /// Refuses all connections, until it is pointed at a server again.
    pub fn go_down(&self) {
        self.point_at(super::free_port());
        self.cut();
    }

    /// Closes the connections that are open. New connections work.
    pub fn cut(&self) {
        let _ = self.faults.send(Fault::Cut);
    }

    /// Makes the open connections silent: neither side hears anything more, until the client gives
    /// up. New connections work.
    pub fn silence(&self) {
        let _ = self.faults.send(Fault::Silence);
    }
}

async fn relay(
    mut client: TcpStream,
    server: u16,
    mut faults: broadcast::Receiver<Fault>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let is_silent = tokio::select! {
        _ = copy_bidirectional(&mut client, &mut server) => false,
        fault = faults.recv() => fault == Ok(Fault::Silence),
    };
    if is_silent {
        copy(&mut client, &mut sink()).await?;
    }
    Ok(())
}
