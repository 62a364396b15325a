//! One connection to a server, which all of a connector's attempts share. It is opened when it is
//! first needed, and replaced after it fails.
//!
//! A connector implements [`Protocol`], and this module makes a handler of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Verdict, one_line};
use tokio::sync::Mutex;

/// For this long after a failure to connect, attempts get that same failure and do not connect.
const FAILURE_LASTS: Duration = Duration::from_millis(200);
/// How many characters of a server's error are kept.
const MAX_REASON: usize = 300;

/// A connector's settings.
pub trait Connector: Send + Sync {
    /// Makes the connector's handler, which has yet to connect.
    fn handler(&self, timeout: Duration) -> Arc<dyn Handler>;

    /// The fields that the data of every message must have.
    fn required_fields(&self) -> &[String];
}

/// Why a message was not sent. The text of a server or a library may quote the message or the
/// login, so it is redacted before it is stored.
pub(crate) enum Failure {
    /// The connection can no longer be used. The text is the server's or a library's.
    Broken(String),
    /// The server's answer to this message, in the server's text.
    Answered(Verdict),
    /// A verdict in the connector's own text, which quotes no data and so is stored as it is.
    Own(Verdict),
}

impl From<Verdict> for Failure {
    fn from(verdict: Verdict) -> Self {
        Self::Own(verdict)
    }
}

/// How to connect to one kind of server, and how to send it a message.
pub(crate) trait Protocol: Clone + Send + Sync + 'static {
    type Connection: Send + Sync;
    /// What is worked out from a dispatch before it is sent, such as its subject.
    type Prepared: Send + Sync + 'static;

    /// Where the server is. Errors start with this text.
    fn host(&self) -> String;

    /// The parts of the settings that must be removed from any error.
    fn secrets(&self) -> Confidential;

    /// The fields that the data of every message must have.
    fn required_fields(&self) -> &[String] {
        &[]
    }

    /// Fills in templates and parses data. It runs inside [`Dispatch::compute`].
    fn prepare(&self, dispatch: &Dispatch) -> Result<Self::Prepared, Verdict>;

    fn connect(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Self::Connection, Verdict>> + Send;

    /// Sends one message, and succeeds once the server has acknowledged it. The value is the JSON
    /// text for the dispatch's `result`, if there is any.
    fn send(
        &self,
        connection: &Self::Connection,
        dispatch: &Dispatch,
        prepared: &Self::Prepared,
    ) -> impl Future<Output = Result<Option<String>, Failure>> + Send;
}

impl<P: Protocol> Connector for P {
    fn required_fields(&self) -> &[String] {
        Protocol::required_fields(self)
    }

    fn handler(&self, timeout: Duration) -> Arc<dyn Handler> {
        // The brokers' libraries panic if a program links two providers and has chosen neither.
        #[cfg(not(outboxd_quick))]
        let _ = tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().install_default();
        Arc::new(Link {
            protocol: Arc::new(self.clone()),
            timeout,
            host: self.host(),
            secrets: Arc::new(self.secrets()),
            state: Mutex::new(State::Closed),
        })
    }
}

enum State<C> {
    Closed,
    Open(Arc<C>),
    Failed { verdict: Verdict, at: Instant },
}

impl<C> State<C> {
    /// Forgets `broken`, unless another attempt has already replaced it. Attempts in flight keep
    /// the connection open until they end.
    fn discard(&mut self, broken: &Arc<C>) {
        if let Self::Open(current) = self
            && Arc::ptr_eq(current, broken)
        {
            *self = Self::Closed;
        }
    }
}

/// The connection that an attempt is given.
struct Acquired<C> {
    connection: Arc<C>,
    /// Whether an earlier attempt opened it.
    is_reused: bool,
}

/// The handler of a connector.
struct Link<P: Protocol> {
    protocol: Arc<P>,
    timeout: Duration,
    host: String,
    secrets: Arc<Confidential>,
    /// Locked for as long as it takes to connect, so that only one attempt connects.
    state: Mutex<State<P::Connection>>,
}

impl<P: Protocol> Handler for Link<P> {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.deliver(dispatch))
    }
}

impl<P: Protocol> Link<P> {
    async fn deliver(&self, dispatch: &Dispatch) -> Verdict {
        // This is outside the timeout, because a wait for a thread is no fault of the connection.
        let protocol = Arc::clone(&self.protocol);
        let preparing = dispatch.compute(0, move |dispatch| protocol.prepare(dispatch));
        let prepared = match preparing.await {
            Ok(prepared) => prepared,
            Err(verdict) => return verdict,
        };

        let mut used = None;
        let sending = self.send(dispatch, &prepared, &mut used);
        let outcome = tokio::time::timeout(self.timeout, sending).await;
        let outcome = outcome.unwrap_or_else(|_| {
            let reason = format!("no acknowledgement within {:?}", self.timeout);
            Err(Failure::Broken(reason))
        });
        let verdict = match outcome {
            Ok(result) => return Verdict::Delivered { result },
            Err(Failure::Own(verdict)) => return verdict,
            Err(Failure::Broken(reason)) => {
                self.discard_without_waiting(used);
                Verdict::retry(reason)
            }
            Err(Failure::Answered(verdict @ Verdict::Unavailable { .. })) => {
                self.discard_without_waiting(used);
                verdict
            }
            Err(Failure::Answered(verdict)) => verdict,
        };
        let secrets = Arc::clone(&self.secrets);
        let concealing = dispatch.compute(0, move |dispatch| {
            let conceal = |reason: &str| dispatch.conceal(&secrets.redact(reason));
            verdict.clone().map_reason(conceal)
        });
        let verdict = concealing.await;
        verdict.map_reason(|reason| format!("{}: {}", self.host, one_line(reason, MAX_REASON)))
    }

    /// Sends the message. `used` is set to the connection, so that the caller can discard that
    /// connection even after a timeout has cancelled this function.
    async fn send(
        &self,
        dispatch: &Dispatch,
        prepared: &P::Prepared,
        used: &mut Option<Arc<P::Connection>>,
    ) -> Result<Option<String>, Failure> {
        loop {
            let acquired = self.acquire().await.map_err(Failure::Answered)?;
            // A server may close a connection that is idle. So if the first try finds a reused
            // connection broken, there is one more try.
            let may_try_again = acquired.is_reused && used.is_none();
            *used = Some(Arc::clone(&acquired.connection));
            let sending = self.protocol.send(&acquired.connection, dispatch, prepared);
            match sending.await {
                Err(Failure::Broken(_)) if may_try_again => {
                    self.state.lock().await.discard(&acquired.connection);
                }
                outcome => return outcome,
            }
        }
    }

    /// Returns the open connection, and opens one if there is none.
    async fn acquire(&self) -> Result<Acquired<P::Connection>, Verdict> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Open(connection) => {
                return Ok(Acquired {
                    connection: Arc::clone(connection),
                    is_reused: true,
                });
            }
            State::Failed { verdict, at } if at.elapsed() < FAILURE_LASTS => {
                return Err(verdict.clone());
            }
            State::Failed { .. } | State::Closed => {}
        }
        // Boxed, so that the future of every attempt need not have room for connecting.
        match Box::pin(self.protocol.connect(self.timeout)).await {
            Ok(connection) => {
                let connection = Arc::new(connection);
                *state = State::Open(Arc::clone(&connection));
                Ok(Acquired {
                    connection,
                    is_reused: false,
                })
            }
            Err(verdict) => {
                *state = State::Failed {
                    verdict: verdict.clone(),
                    at: Instant::now(),
                };
                Err(verdict)
            }
        }
    }

    fn discard_without_waiting(&self, broken: Option<Arc<P::Connection>>) {
        // A task holds the lock for long only while it is reconnecting, and then the broken
        // connection is being replaced anyway.
        if let Some(broken) = broken
            && let Ok(mut state) = self.state.try_lock()
        {
            state.discard(&broken);
        }
    }
}
