//! Logging in to the server, by the methods that the connection string allows.

use std::io;

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};

use super::wire::{self, Stream};

pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: Vec<u8>,
    /// `None` allows them all.
    pub(super) methods: Option<Vec<&'static str>>,
    pub(super) needs_channel_binding: bool,
    /// The hash of the server's certificate, if the connection has TLS.
    pub(super) channel: Option<Vec<u8>>,
}

/// The body of the error message that the driver is to get.
pub(super) struct Refusal(pub(super) Vec<u8>);

impl Refusal {
    /// It has the code of a wrong password, as trying again cannot help.
    fn because(reason: &str) -> Self {
        Self(wire::error("28P01", reason))
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self(wire::error(
            "08006",
            &format!("the login broke off: {error}"),
        ))
    }
}

impl Login {
    /// Answers the server until it has accepted the login. No password is sent by a method that is
    /// not allowed.
    pub(super) async fn perform(&self, server: &mut impl Stream) -> Result<(), Refusal> {
        let (request, data) = next_request(server).await?;
        match request {
            wire::ACCEPTED => return self.allow("none"),
            wire::WANTS_CLEARTEXT => {
                self.allow("password")?;
                answer(server, &[&self.password, b"\0"]).await?;
            }
            wire::WANTS_MD5 => {
                self.allow("md5")?;
                let salt = data.try_into().map_err(|_| out_of_turn())?;
                let hash = md5_hash(self.user.as_bytes(), &self.password, salt);
                answer(server, &[hash.as_bytes(), b"\0"]).await?;
            }
            wire::WANTS_SASL => self.scram(server, &data).await?,
            _ => {
                return Err(Refusal::because(
                    "the server asks for a kind of login that is not supported",
                ));
            }
        }
        expect(server, wire::ACCEPTED).await?;
        Ok(())
    }

    fn allow(&self, method: &str) -> Result<(), Refusal> {
        if self.needs_channel_binding && method != "scram-sha-256" {
            return Err(no_channel_binding());
        }
        if self
            .methods
            .as_ref()
            .is_some_and(|methods| !methods.contains(&method))
        {
            let reason =
                format!("the server's method of login is {method}, which require_auth forbids");
            return Err(Refusal::because(&reason));
        }
        Ok(())
    }

    /// `offered` names the server's mechanisms.
    async fn scram(&self, server: &mut impl Stream, offered: &[u8]) -> Result<(), Refusal> {
        self.allow("scram-sha-256")?;
        let mut mechanism = SCRAM_SHA_256;
        let mut binding = ChannelBinding::unsupported();
        if self.needs_channel_binding {
            mechanism = SCRAM_SHA_256_PLUS;
            let is_offered = offered
                .split(|byte| *byte == 0)
                .any(|name| name == mechanism.as_bytes());
            let channel = self.channel.clone().filter(|_| is_offered);
            binding = ChannelBinding::tls_server_end_point(channel.ok_or_else(no_channel_binding)?);
        }
        let mut scram = ScramSha256::new(&self.password, binding);
        let length = (scram.message().len() as u32).to_be_bytes();
        answer(
            server,
            &[mechanism.as_bytes(), b"\0", &length, scram.message()],
        )
        .await?;

        let challenge = expect(server, wire::SASL_CONTINUE).await?;
        // This hashes the password thousands of times.
        let update = move || scram.update(&challenge).map(|()| scram);
        let mut scram = tokio::task::spawn_blocking(update)
            .await
            .map_err(io::Error::other)??;
        answer(server, &[scram.message()]).await?;
        Ok(scram.finish(&expect(server, wire::SASL_FINAL).await?)?)
    }
}

fn no_channel_binding() -> Refusal {
    Refusal::because("channel_binding is required, and the server does not offer it")
}

fn out_of_turn() -> Refusal {
    io::Error::other("the server's answer is out of turn").into()
}

async fn answer(server: &mut impl Stream, parts: &[&[u8]]) -> io::Result<()> {
    wire::write(server, Some(wire::PASSWORD), &parts.concat()).await
}

/// What the server asks for next, and the data that comes with that.
async fn next_request(server: &mut impl Stream) -> Result<([u8; 4], Vec<u8>), Refusal> {
    match wire::read(server).await? {
        (wire::ERROR, body) => Err(Refusal(body)),
        (wire::AUTHENTICATION, body) => {
            let (request, data) = body.split_first_chunk().ok_or_else(out_of_turn)?;
            Ok((*request, data.to_vec()))
        }
        _ => Err(out_of_turn()),
    }
}

async fn expect(server: &mut impl Stream, wanted: [u8; 4]) -> Result<Vec<u8>, Refusal> {
    let (request, data) = next_request(server).await?;
    if request != wanted {
        return Err(out_of_turn());
    }
    Ok(data)
}
