"""An SMTP server: smtp_server.py TLS CERTIFICATE KEY [stall].

It prints its port, and then a line of JSON for each recipient, mail and stall.

A recipient's name decides how it is answered: see `handle_RCPT` and `handle_DATA`. With `stall`, the nth connection
gives its nth reply late. That goes up to the seventh reply, which answers the end of the mail.
"""

import asyncio
import base64
import email
import email.policy
import itertools
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult

TLS, CERTIFICATE, KEY, *STALL = sys.argv[1:]
NUMBERS = itertools.count(1)
SEEN = set()


def say(**fields):
    print(json.dumps(fields), flush=True)


def is_first(what):
    """Whether this is the first call for `what`."""
    if what in SEEN:
        return False
    SEEN.add(what)
    return True


def describe(content):
    """What Python's parser reads in a mail."""
    mail = email.message_from_bytes(content, policy=email.policy.default)
    bodies = {kind: mail.get_body((kind,)) for kind in ("plain", "html")}
    return {
        "headers": {name.lower(): str(value) for name, value in mail.items()},
        "names": [address.display_name for address in mail["to"].addresses] if mail["to"] else [],
        "types": [part.get_content_type() for part in mail.walk()],
        "files": {
            part.get_filename(): base64.b64encode(part.get_payload(decode=True)).decode()
            for part in mail.iter_attachments()
        },
        "defects": [repr(defect) for part in mail.walk() for defect in part.defects],
        **{kind: part.get_content().replace("\r\n", "\n") for kind, part in bodies.items() if part},
    }


class Handler:
    async def handle_RCPT(self, server, session, envelope, address, options):
        say(asked=address)
        if address.startswith("unknown") or (address.startswith("late-unknown") and is_first(address)):
            return f"550 5.1.1 <{address}> is not known here"
        if address.startswith("greylisted") and is_first(address):
            return "450 4.2.0 come back later"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        first = envelope.rcpt_tos[0]
        if first.startswith("busy") and is_first(first):
            return "451 4.3.0 try again"
        if first.startswith("spam"):
            return "554 5.7.1 no thanks"
        say(to=envelope.rcpt_tos, connection=server.number, **describe(envelope.content))
        server.hangs_up = first.startswith("hangup")
        return "250 OK"


class Server(SMTP):
    """One connection."""

    number = 0
    replies = 0
    hangs_up = False

    async def push(self, status):
        if not self.number:
            self.number = next(NUMBERS)
        ends_reply = status[3:4] != "-"
        if ends_reply:
            self.replies += 1
        if STALL and ends_reply and self.replies == self.number and self.number <= 7:
            say(stalled=status[:3])
            await asyncio.sleep(1.5)
        await super().push(status)
        if self.hangs_up:
            self.transport.close()


def authenticate(server, session, envelope, mechanism, login):
    return AuthResult(success=(login.login, login.password) == (b"shop", b"s3cret-pass"), handled=False)


async def main():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(CERTIFICATE, KEY)
    starttls = {"tls_context": context, "require_starttls": True} if TLS == "starttls" else {}
    settings = {"authenticator": authenticate, "auth_required": True, "auth_require_tls": bool(starttls), **starttls}
    server = await asyncio.get_running_loop().create_server(
        lambda: Server(Handler(), hostname="peer", enable_SMTPUTF8=True, **settings),
        "127.0.0.1",
        0,
        ssl=context if TLS == "implicit" else None,
    )
    say(port=server.sockets[0].getsockname()[1])
    await asyncio.to_thread(sys.stdin.read)


asyncio.run(main())
