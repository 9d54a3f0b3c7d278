"""Logins by OAUTHBEARER to the real broker, with a token server on loopback."""

import base64
import json
import time
from pathlib import Path
from urllib.parse import parse_qs

import pytest
from cluster import SCOPE
from project import wait_for
from web import serving

SECRET = "made-up-client-secret"
SHORT_SECONDS = 3


def encoded(document):
    return base64.urlsafe_b64encode(json.dumps(document).encode()).decode().rstrip("=")


class Issuer:
    def __init__(self):
        self.lifetime = 600
        self.is_down = False
        # By how many seconds its tokens expire earlier than it says.
        self.overstates = 0
        self.tokens = []
        self.clients = []
        self.last_expiry = 0

    def answer(self, request, body):
        form = parse_qs(body)
        scheme, credentials = request.headers["authorization"].split()
        client, _, secret = base64.b64decode(credentials).decode().partition(":")
        if self.is_down:
            return 503, {"error": "temporarily_unavailable"}
        if (scheme, secret, form["grant_type"]) != ("Basic", SECRET, ["client_credentials"]):
            return 401, {"error": "invalid_client"}
        self.clients.append(client)
        self.last_expiry = time.time() + self.lifetime - self.overstates
        claims = {"sub": client, "scope": form.get("scope", []), "exp": self.last_expiry}
        self.tokens.append(f"{encoded({'alg': 'none'})}.{encoded(claims)}.")
        return 200, {"access_token": self.tokens[-1], "expires_in": self.lifetime}

    def outlive_tokens(self):
        """Returns when every token so far has expired."""
        time.sleep(max(0, self.last_expiry - time.time()) + 0.2)


@pytest.fixture
def issuer(dataset):
    dataset.environment["ALLUVIUM_SECRET_CLIENT"] = SECRET
    with serving(Issuer()) as issuer:
        yield issuer
    for host in dataset.hosts:
        assert_no_secret(host.log.read_text(), issuer)


@pytest.fixture
def login(cluster, certificates, issuer):
    def login(client="reader", secret="${secret:client}"):
        options = {
            "ssl.ca.location": certificates.ca,
            "sasl.mechanism": "OAUTHBEARER",
            "sasl.oauthbearer.token.endpoint.url": issuer.url,
            "sasl.oauthbearer.client.id": client,
            "sasl.oauthbearer.client.secret": secret,
            "sasl.oauthbearer.scope": SCOPE,
        }
        return {"brokers": cluster.secure, "options": options}

    return login


def assert_no_secret(text, issuer):
    for secret in [SECRET, *issuer.tokens]:
        assert secret not in text


def deliver(dataset, number):
    dataset.send(json.dumps({"id": number}))
    wait_for(lambda: {"id": number} in dataset.rows(), f"message {number}")


def connections(host, broker):
    """The inodes of the open connections to the broker, which only this host logs in to."""
    port = f":{int(broker.rpartition(':')[2]):04X}"
    lines = map(str.split, Path(f"/proc/{host.process.pid}/net/tcp").read_text().splitlines())
    return {line[9] for line in lines if line[2].endswith(port) and line[3] == "01"}


def test_a_login_works_and_no_secret_is_shown_or_stored(dataset, issuer, login):
    dataset.send('{"id": 1}')
    dataset.define(login(secret=SECRET))
    dataset.environment["ALLUVIUM_LOG"] = "trace"
    for command in [["check"], ["run"], ["status", "--json"]]:
        result = dataset.call(*command)
        assert_no_secret(result.stdout + result.stderr, issuer)
    assert dataset.rows() == [{"id": 1}]
    for file in dataset.table.rglob("*.json"):
        assert_no_secret(file.read_text(), issuer)


def test_a_wrong_secret_is_reported_with_the_token_servers_answer(dataset, issuer, login):
    dataset.define(login(secret=f"not-{SECRET}"))
    said = dataset.call("run", exits=1).stderr
    assert "401" in said and "invalid_client" in said
    assert_no_secret(said, issuer)


def test_the_broker_refuses_an_expired_token(dataset, issuer, login):
    issuer.overstates = issuer.lifetime + 100
    dataset.define(login())
    said = dataset.call("run", exits=1).stderr
    assert "invalid_token" in said
    assert_no_secret(said, issuer)


def test_connections_outlive_their_token_and_reading_outlives_an_outage(dataset, issuer, login):
    issuer.lifetime = SHORT_SECONDS
    dataset.define(login())
    host = dataset.start("run", "--follow")
    deliver(dataset, 0)

    def reads_on_the_same_connections():
        before = connections(host, dataset.cluster.secure)
        issuer.outlive_tokens()
        deliver(dataset, len(dataset.rows()))
        return before and before == connections(host, dataset.cluster.secure)

    # More than one try is needed only if the machine stalls for a token's life.
    assert any(reads_on_the_same_connections() for _ in range(5))

    issuer.is_down = True
    host.logged("cannot be renewed.*503")
    issuer.outlive_tokens()
    issuer.is_down = False
    count = len(dataset.rows())
    deliver(dataset, count)
    assert dataset.rows() == [{"id": number} for number in range(count + 1)]


def test_tokens_are_renewed_while_a_dataset_is_idle_or_blocked(dataset, issuer, login):
    idle = type(dataset)(dataset.folder / "idle", dataset.cluster)
    datasets = {
        "events": dataset.definition(login("blocked")),
        "idle": idle.definition(login("idle"), {"path": "idle/table"}),
    }
    dataset.write_config(datasets)
    for each in [dataset, idle]:
        each.send('{"id": 1}')
    dataset.call("run")
    dataset.call("apply")
    dataset.send('{"id": "two"}')

    issuer.lifetime = SHORT_SECONDS
    host = dataset.start("serve", "--listen", "127.0.0.1:0")
    host.logged("blocked by a schema break")
    issuer.clients.clear()
    # Two renewals take as long as a token lasts.
    wait_for(lambda: issuer.clients.count("idle") > 2, "the idle dataset's renewals")
    deliver(idle, 2)
    dataset.call("schema", "approve", "events")
    wait_for(lambda: dataset.rows() == [{"id": "1"}, {"id": "two"}], "the blocked message")
