"""A stand-in for AD FS's Windows endpoints, on MIT's own acceptor with its replay cache.

Runs in a folder with server.pem. It prints its port, and answers PRINCIPAL's request for /.../NAME with
the file PRINCIPAL.NAME. The first request that it accepts gets 503. `binding` holds the channel binding
that it expects.
"""

import base64
import ssl
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import gssapi


class Endpoint(BaseHTTPRequestHandler):
    is_starting: bool = True

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        Path("request").write_bytes(body)
        principal = self.principal()
        if principal is None:
            self.answer(401)
        elif Endpoint.is_starting:
            Endpoint.is_starting = False
            self.answer(503)
        else:
            self.answer(200, Path(f"{principal}.{Path(self.path).name}").read_bytes())

    def principal(self) -> str | None:
        token = self.headers.get("Authorization", "").removeprefix("Negotiate ")
        binding = gssapi.raw.ChannelBindings(application_data=Path("binding").read_bytes())
        try:
            accepted = gssapi.raw.accept_sec_context(base64.b64decode(token), channel_bindings=binding)
        except gssapi.exceptions.GSSError:
            return None
        if accepted.more_steps or gssapi.RequirementFlag.delegate_to_peer in accepted.flags:
            return None
        return str(gssapi.Name(accepted.initiator_name))

    def answer(self, status: int, body: bytes = b"") -> None:
        self.send_response(status)
        self.send_header("WWW-Authenticate", "Negotiate")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


server = HTTPServer(("127.0.0.1", 0), Endpoint)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain("server.pem")
server.socket = tls.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
