//! A relay between the driver and the server, for one connection.
//!
//! The driver always trusts the system's authorities, refuses some passwords and certificates that
//! libpq takes, and cannot be given a socket of ours. So the relay dials the server, does TLS and the
//! login, and then copies bytes. The driver reaches it on a loopback port, and proves with a password
//! that is used only once that it is not some other process.

mod certificate;
mod login;
mod tls;
mod wire;

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use login::{Login, Refusal};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::io::{AsyncReadExt, copy, split};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use wire::Stream;

use crate::attempt::{Attempt, Encryption};
use crate::client::Client;

const TIME_TO_READ_AN_ERROR: Duration = Duration::from_secs(2);

/// Opens a connection through a new relay, which ends with it.
pub(crate) async fn open<C: Client>(
    attempt: &Attempt<'_>,
    options: PgConnectOptions,
) -> sqlx::Result<C> {
    let (server, channel) = dial(attempt).await?;
    let protection = &attempt.settings.protection;
    let login = Login {
        user: attempt.settings.user.clone(),
        password: attempt.password.to_vec(),
        methods: protection.login_methods.clone(),
        needs_channel_binding: protection.needs_channel_binding,
        channel,
    };
    let listener = Arc::new(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?);
    let secret = uuid::Uuid::new_v4().to_string();
    let options = options
        .host("localhost")
        .hostaddr(Ipv4Addr::LOCALHOST)
        .port(listener.local_addr()?.port())
        .password(&secret)
        .ssl_mode(PgSslMode::Disable);

    // Unless the driver connects, dropping the set stops the relay. The port stays taken until then,
    // because the driver's listener dials again after some errors, in place of returning them.
    let mut relay = JoinSet::new();
    relay.spawn(run(Arc::clone(&listener), secret, server, login));
    let relay_has_ended = async {
        relay.join_next().await;
        tokio::time::sleep(TIME_TO_READ_AN_ERROR).await;
    };
    let client = tokio::select! {
        biased;
        client = C::open(options) => client?,
        () = relay_has_ended => return Err(io::Error::other("the server takes no connection now").into()),
    };
    relay.detach_all();
    Ok(client)
}

/// Returns the stream to the server, and with TLS what binds a login to it.
async fn dial(attempt: &Attempt<'_>) -> sqlx::Result<(Box<dyn Stream>, Option<Vec<u8>>)> {
    let host = attempt.host;
    let protection = &attempt.settings.protection;
    if let Some(folder) = host.socket_folder() {
        let path = folder.join(format!(".s.PGSQL.{}", host.port));
        return Ok((
            Box::new(dial_socket(&path, protection.peer.as_deref()).await?),
            None,
        ));
    }
    let mut stream = match host.address {
        Some(address) => TcpStream::connect((address, host.port)).await?,
        None => TcpStream::connect((host.name.as_str(), host.port)).await?,
    };
    stream.set_nodelay(true)?;
    if !agree_on_tls(&mut stream, attempt).await? {
        return Ok((Box::new(stream), None));
    }

    let protection = protection.clone();
    let name = host.name.clone();
    let config = tokio::task::spawn_blocking(move || tls::config(&protection, &name));
    let config = config.await.map_err(io::Error::other)?;
    let config = config.map_err(|cause| sqlx::Error::Configuration(cause.into()))?;
    // The verifier has the host's name. This one is only sent, which an address never is.
    let name = ServerName::try_from(host.name.clone()).unwrap_or(Ipv4Addr::LOCALHOST.into());
    let handshake = TlsConnector::from(Arc::new(config)).connect(name, stream);
    let stream = handshake
        .await
        .map_err(|error| sqlx::Error::Tls(error.into()))?;
    let certificates = stream.get_ref().1.peer_certificates();
    let channel = certificates
        .and_then(<[_]>::first)
        .and_then(tls::channel_binding);
    Ok((Box::new(stream), channel))
}

async fn dial_socket(path: &Path, peer: Option<&str>) -> sqlx::Result<UnixStream> {
    let stream = UnixStream::connect(path).await?;
    if let Some(wanted) = peer {
        let user = nix::unistd::User::from_uid(stream.peer_cred()?.uid().into());
        if user.ok().flatten().is_none_or(|user| user.name != wanted) {
            let cause = "the server runs as another user than requirepeer names";
            return Err(sqlx::Error::Configuration(cause.into()));
        }
    }
    Ok(stream)
}

/// Returns whether a handshake is to follow.
async fn agree_on_tls(stream: &mut TcpStream, attempt: &Attempt<'_>) -> sqlx::Result<bool> {
    if attempt.encryption == Encryption::Off || attempt.settings.protection.is_direct {
        return Ok(attempt.encryption != Encryption::Off);
    }
    wire::write(stream, None, &wire::TLS_REQUEST).await?;
    match stream.read_u8().await? {
        b'S' => Ok(true),
        b'N' if attempt.encryption == Encryption::IfOffered => Ok(false),
        _ => Err(sqlx::Error::Tls("server does not support TLS".into())),
    }
}

async fn run(
    listener: Arc<TcpListener>,
    secret: String,
    mut server: Box<dyn Stream>,
    login: Login,
) -> io::Result<()> {
    let (mut driver, startup) = accept_driver(listener, secret).await?;
    wire::write(&mut server, None, &startup).await?;
    if let Err(Refusal(error)) = login.perform(&mut server).await {
        return wire::write(&mut driver, Some(wire::ERROR), &error).await;
    }
    wire::write(&mut driver, Some(wire::AUTHENTICATION), &wire::ACCEPTED).await?;

    // When either side closes, both do. A server that has gone silent would never close by itself.
    let (mut from_driver, mut to_driver) = driver.split();
    let (mut from_server, mut to_server) = split(server);
    tokio::select! {
        _ = copy(&mut from_driver, &mut to_server) => {}
        _ = copy(&mut from_server, &mut to_driver) => {}
    }
    Ok(())
}

/// Returns the first client that knows the secret, with its first message.
async fn accept_driver(
    listener: Arc<TcpListener>,
    secret: String,
) -> io::Result<(TcpStream, Vec<u8>)> {
    let mut candidates = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => {
                candidates.spawn(challenge(accepted?.0, secret.clone()));
            }
            Some(outcome) = candidates.join_next() => {
                if let Ok(Ok(driver)) = outcome {
                    return Ok(driver);
                }
            }
        }
    }
}

async fn challenge(mut client: TcpStream, secret: String) -> io::Result<(TcpStream, Vec<u8>)> {
    client.set_nodelay(true)?;
    let startup = wire::read_body(&mut client).await?;
    wire::write(
        &mut client,
        Some(wire::AUTHENTICATION),
        &wire::WANTS_CLEARTEXT,
    )
    .await?;
    let (_, password) = wire::read(&mut client).await?;
    if password.strip_suffix(b"\0") != Some(secret.as_bytes()) {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    Ok((client, startup))
}
