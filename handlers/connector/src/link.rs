//! One shared connection to a server, opened when needed and replaced after a failure.

use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Verdict, one_line};
use tokio::sync::Mutex;

/// Attempts that come this soon after a failure to connect share it, and do not each knock again.
const FAILURE_LASTS: Duration = Duration::from_millis(200);

/// A connector's settings.
pub trait Connector: Send + Sync {
    /// Its handler, which has yet to connect.
    fn handler(&self, timeout: Duration) -> Arc<dyn Handler>;

    /// The fields that the data of every message must have.
    fn required_fields(&self) -> &[String];
}

pub(crate) enum Failure {
    /// The connection is no more use. The text is the server's or a library's.
    Broken(String),
    /// The server's answer to this message, in text that may quote it.
    Answered(Verdict),
    /// Our own finding, which quotes no data.
    Found(Verdict),
}

impl From<Verdict> for Failure {
    fn from(verdict: Verdict) -> Self {
        Self::Found(verdict)
    }
}

pub(crate) trait Protocol: Clone + Send + Sync + 'static {
    type Connection: Send + Sync;

    /// Where the server is, and what must not be said of it.
    fn describe(&self) -> (String, Confidential);

    fn key(&self) -> &[String] {
        &[]
    }

    fn connect(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Self::Connection, Verdict>> + Send;

    /// Succeeds once the server has acknowledged the message, with JSON text for the dispatch's `result`.
    fn push(
        &self,
        connection: &Self::Connection,
        dispatch: &Dispatch,
    ) -> impl Future<Output = Result<Option<String>, Failure>> + Send;
}

impl<P: Protocol> Connector for P {
    fn required_fields(&self) -> &[String] {
        self.key()
    }

    fn handler(&self, timeout: Duration) -> Arc<dyn Handler> {
        // The brokers' libraries panic if a program links two providers and has chosen neither.
        let _ = tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().install_default();
        let (host, secrets) = self.describe();
        Arc::new(Link {
            protocol: self.clone(),
            timeout,
            host,
            secrets,
            state: Mutex::new(State::Closed),
        })
    }
}

enum State<C> {
    Closed,
    Open(Arc<C>),
    Failed(Verdict, Instant),
}

struct Link<P: Protocol> {
    protocol: P,
    timeout: Duration,
    host: String,
    secrets: Confidential,
    state: Mutex<State<P::Connection>>,
}

impl<P: Protocol> Link<P> {
    /// Also says whether it was open already.
    async fn connection(&self) -> Result<(Arc<P::Connection>, bool), Verdict> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Open(connection) => return Ok((Arc::clone(connection), true)),
            State::Failed(verdict, at) if at.elapsed() < FAILURE_LASTS => {
                return Err(verdict.clone());
            }
            _ => {}
        }
        let opened = Box::pin(self.protocol.connect(self.timeout))
            .await
            .map(Arc::new);
        *state = opened.clone().map_or_else(
            |verdict| State::Failed(verdict, Instant::now()),
            State::Open,
        );
        opened.map(|connection| (connection, false))
    }

    /// Attempts in flight keep it until they end.
    fn discard(spent: &Arc<P::Connection>, state: &mut State<P::Connection>) {
        if matches!(state, State::Open(connection) if Arc::ptr_eq(connection, spent)) {
            *state = State::Closed;
        }
    }

    /// A server may close a connection that is idle, so one that was already open gets a second try.
    async fn push(
        &self,
        dispatch: &Dispatch,
        used: &mut Option<Arc<P::Connection>>,
    ) -> Result<Option<String>, Failure> {
        loop {
            let (connection, was_open) = self.connection().await.map_err(Failure::Answered)?;
            let is_first = used.replace(Arc::clone(&connection)).is_none();
            match self.protocol.push(&connection, dispatch).await {
                Err(Failure::Broken(_)) if was_open && is_first => {
                    Self::discard(&connection, &mut *self.state.lock().await)
                }
                outcome => return outcome,
            }
        }
    }

    async fn deliver(&self, dispatch: &Dispatch) -> Verdict {
        let mut used = None;
        let outcome = tokio::time::timeout(self.timeout, self.push(dispatch, &mut used)).await;
        let late = || {
            Err(Failure::Broken(format!(
                "no acknowledgement within {:?}",
                self.timeout
            )))
        };
        let (verdict, is_spent) = match outcome.unwrap_or_else(|_| late()) {
            Ok(result) => return Verdict::Delivered { result },
            Err(Failure::Found(verdict)) => return verdict,
            Err(Failure::Broken(reason)) => (Verdict::retry(reason), true),
            Err(Failure::Answered(verdict @ Verdict::Unavailable { .. })) => (verdict, true),
            Err(Failure::Answered(verdict)) => (verdict, false),
        };
        // Whoever holds the lock for long is already connecting anew.
        if let (true, Some(used), Ok(mut state)) = (is_spent, used, self.state.try_lock()) {
            Self::discard(&used, &mut state);
        }
        verdict.map_reason(|reason| {
            format!(
                "{}: {}",
                self.host,
                one_line(&dispatch.conceal(&self.secrets.redact(reason)), 300)
            )
        })
    }
}

impl<P: Protocol> Handler for Link<P> {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.deliver(dispatch))
    }
}
