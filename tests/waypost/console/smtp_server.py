"""A mail server that wants TLS and a login. It prints each letter that it takes, with who sent it."""

import ssl
import sys
import threading

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

SCHEME, PORT, MECHANISM = sys.argv[1:]


class Handler:
    async def handle_DATA(self, server, session, envelope):
        print(envelope.content.decode().replace("\r", ""))
        print(f"taken from {session.auth_data}", flush=True)
        return "250 OK"


def authenticate(server, session, envelope, mechanism, login):
    is_right = login.password == b"secret"
    return AuthResult(success=is_right, handled=False, auth_data=f"{login.login.decode()} by {mechanism}")


CONTEXT = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
CONTEXT.load_cert_chain("server.pem")
if SCHEME == "smtps":
    TLS = {"ssl_context": CONTEXT, "auth_require_tls": False}
else:
    TLS = {"tls_context": CONTEXT, "require_starttls": True}
Controller(
    Handler(),
    hostname="127.0.0.1",
    port=int(PORT),
    ready_timeout=30,
    authenticator=authenticate,
    auth_required=True,
    auth_exclude_mechanism={"PLAIN", "LOGIN"} - {MECHANISM},
    **TLS,
).start()
print("listening", flush=True)
threading.Event().wait()
