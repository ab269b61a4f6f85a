"""AWS on loopback. A key's id tells how it was got, so equal ids mean equal calls."""

import json
import re
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl, urlsplit

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

NEVER = "2099-01-01T00:00:00Z"
INSTANCE_REGION = "ca-central-1"


def secret_of(key_id: str) -> str:
    return f"secret+{key_id}"


def signer(url: str, headers: dict[str, str], body: bytes) -> tuple[str, str]:
    """The key id and region of a POST to STS, once botocore has come to the same signature."""
    headers = {name.lower(): value for name, value in headers.items()}
    parts = re.search(
        r"=([^/]+)/\d+/([^/]+)/.*SignedHeaders=([^,]+), Signature=(\w+)", headers["authorization"]
    )
    assert parts, headers["authorization"]
    key_id, region, names, signature = parts.groups()
    request = AWSRequest("POST", url, {name: headers[name] for name in names.split(";")}, body)
    request.context["timestamp"] = headers["x-amz-date"]
    auth = SigV4Auth(Credentials(key_id, secret_of(key_id)), "sts", region)
    expected = auth.signature(auth.string_to_sign(request, auth.canonical_request(request)), request)
    assert signature == expected, f"the signature of {key_id} is wrong"
    return key_id, region


class Aws(BaseHTTPRequestHandler):
    """The first part of a path is a label, which shows whose address was used."""

    def do_PUT(self) -> None:
        self.answer(*((403, "") if self.label() == "v1" else (200, "session")))

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if url.path.endswith("/availability-zone"):
            return self.answer(200, INSTANCE_REGION + "a")
        if url.path.endswith("/security-credentials/"):
            return self.answer(200, "job")
        if url.path.endswith("/federation/credentials"):
            query = dict(parse_qsl(url.query))
            key = self.key(
                "sso", query["account_id"], query["role_name"], self.headers["x-amz-sso_bearer_token"]
            )
            keys = {
                "accessKeyId": key,
                "secretAccessKey": secret_of(key),
                "sessionToken": "t",
                "expiration": 4 * 10**12,
            }
            return self.answer(200, json.dumps({"roleCredentials": keys}))
        key = self.key("agent", self.headers.get("Authorization", ""))
        self.answer(
            200,
            json.dumps(
                {"AccessKeyId": key, "SecretAccessKey": secret_of(key), "Token": "t", "Expiration": NEVER}
            ),
        )

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.path.endswith("/token"):
            grant = json.loads(body)
            token = self.key(
                *(grant[name] for name in ("grantType", "clientId", "clientSecret", "refreshToken"))
            )
            return self.answer(200, json.dumps({"accessToken": token, "expiresIn": 3600}))
        form = dict(parse_qsl(body.decode()))
        action = form.pop("Action")
        if action == "AssumeRole":
            form["Signer"], _ = signer(f"http://{self.headers['Host']}{self.path}", dict(self.headers), body)
            form["SignerToken"] = self.headers.get("X-Amz-Security-Token", "")
        # Our default is fixed on purpose, and botocore's holds the time.
        form["RoleSessionName"] = re.sub(r"botocore-session-\d+", "gcp-wif", form["RoleSessionName"])
        key = self.key(*(value for _, value in sorted(form.items())))
        fields = {
            "AccessKeyId": key,
            "SecretAccessKey": secret_of(key),
            "SessionToken": "t",
            "Expiration": NEVER,
        }
        xml = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        self.answer(
            200,
            f"<{action}Response><{action}Result><Credentials>{xml}</Credentials></{action}Result></{action}Response>",
        )

    def label(self) -> str:
        return self.path.split("/")[1]

    def key(self, *facts: str) -> str:
        return re.sub(r"[^\w.]", "-", ".".join([self.label(), *facts]))

    def answer(self, status: int, body: str) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, format: str, *args: object) -> None:
        pass
