"""`serve --tls-cert --tls-key`, with certificates that openssl makes."""

import socket
import ssl
import subprocess
from contextlib import ExitStack

import pytest
import requests
from conftest import MASK, PATIENCE_SECONDS, definition, wait_for

FLAGS = ["--tls-cert", "tls/cert.pem", "--tls-key", "tls/key.pem"]
ELLIPTIC = ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]


def issue(folder, name, key_type, *options):
    """The PEM texts of a new certificate and of its key."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    request = ["req", "-x509", "-nodes", "-subj", f"/CN={name}", "-newkey", *key_type, *options]
    command = ["openssl", *request, "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return cert.read_text(), key.read_text()


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    folder = tmp_path_factory.mktemp("authority")
    issue(folder, "root", ELLIPTIC)
    return folder / "root.pem"


@pytest.fixture(scope="module")
def pairs(authority):
    """Two pairs for 127.0.0.1. An intermediate signs them, so clients need the whole chain."""
    folder = authority.parent

    def signed_by(name):
        return ["-CA", folder / f"{name}.pem", "-CAkey", folder / f"{name}.key"]

    middle, _ = issue(folder, "middle", ELLIPTIC, *signed_by("root"))
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    made = {
        name: issue(folder, name, key_type, *signed_by("middle"), *leaf)
        for name, key_type in [("old", ELLIPTIC), ("new", ["rsa:2048"])]
    }
    return {name: (cert + middle, key) for name, (cert, key) in made.items()}


def install(server, cert, key):
    (server.folder / "tls").mkdir(exist_ok=True)
    for name, text in [("cert.pem", cert), ("key.pem", key)]:
        (server.folder / "draft").write_text(text)
        (server.folder / "draft").rename(server.folder / "tls" / name)


@pytest.fixture
def secure(unstarted, authority, pairs):
    install(unstarted, *pairs["old"])
    unstarted.arguments += FLAGS
    unstarted.session.verify = str(authority)
    unstarted.start()
    return unstarted


def connect(server):
    port = int(server.url.rpartition(":")[2])
    return socket.create_connection(("127.0.0.1", port), timeout=PATIENCE_SECONDS)


def handshake(server):
    context = ssl.create_default_context(cafile=server.session.verify)
    return context.wrap_socket(connect(server), server_hostname="127.0.0.1")


def presented(server):
    """The name in the certificate that a new connection gets."""
    with handshake(server) as connection:
        return connection.getpeercert()["subject"][0][0][1]


def test_the_api_is_served_over_tls_only(secure):
    assert secure.url.startswith("https://")
    secure.create("orders", [{"amount": 1}])
    with pytest.raises(requests.ConnectionError):
        secure.session.get(secure.url.replace("https", "http") + "/health")
    assert secure.get("/health")["datasets"] == {"orders": "running"}


def test_a_command_trusts_the_server_only_with_its_authority(secure, authority):
    secure.create("orders", [{"amount": 1}])
    command, token = ["dataset", "list", "--server", secure.url], secure.tokens["reader"]
    trusting = secure.command(*command, ALLUVIUM_TOKEN=token, SSL_CERT_FILE=str(authority))
    assert "orders" in trusting.stdout, trusting.stderr
    wary = secure.command(*command, ALLUVIUM_TOKEN=token)
    assert wary.returncode != 0 and "certificate" in wary.stderr


def test_a_renewed_pair_is_used_and_open_connections_go_on(secure, pairs):
    with handshake(secure) as earlier:
        install(secure, *pairs["new"])
        wait_for(lambda: presented(secure) == "new", "the renewed certificate")
        earlier.sendall(b"GET /health HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        assert earlier.recv(100).startswith(b"HTTP/1.1 200")


def test_the_old_pair_serves_while_a_renewal_is_half_done(secure, pairs):
    install(secure, pairs["new"][0], pairs["old"][1])

    def has_warned():
        assert presented(secure) == "old"
        return "warning" in secure.log.read_text().lower()

    wait_for(has_warned, "a warning")
    assert presented(secure) == "old"
    install(secure, *pairs["new"])
    wait_for(lambda: presented(secure) == "new", "the renewed certificate")


@pytest.mark.parametrize("fault", ["mismatch", "swapped", "empty", "cut", "missing", "one flag"])
def test_a_bad_pair_stops_the_start(unstarted, pairs, fault):
    cert, key = pairs["old"]
    texts = {
        "mismatch": (cert, pairs["new"][1]),
        "swapped": (key, cert),
        "empty": ("", key),
        "cut": (cert, key[:100]),
    }
    install(unstarted, *texts.get(fault, (cert, key)))
    flags = {"missing": [*FLAGS[:3], "tls/none.pem"], "one flag": FLAGS[:2]}.get(fault, FLAGS)
    result = unstarted.command("serve", "--listen", "127.0.0.1:0", *flags)
    assert result.returncode == 2
    assert "tls" in result.stderr.lower()
    assert key.splitlines()[1] not in result.stderr


def test_clients_that_stall_in_the_handshake_hold_up_no_other(secure):
    start_of_a_hello = bytes.fromhex("160301020001")
    with ExitStack() as stack:
        stalled = [stack.enter_context(connect(secure)) for _ in range(40)]
        for connection in stalled[::2]:
            connection.sendall(start_of_a_hello)
        assert secure.get("/health")["status"] == "ok"
        # Still open, so the answer did not wait for the server to give up on them.
        for connection in stalled:
            connection.setblocking(False)
            with pytest.raises(BlockingIOError):
                connection.recv(1)


def test_no_dataset_can_read_the_key(secure):
    secure.land("orders", [{"email": "a@example.com"}])
    for settings in [
        {"source": {"files": "tls/key.pem", "format": "csv"}},
        {"plugins": [MASK | {"files": {"key": "tls/key.pem"}}]},
    ]:
        body = {"name": "orders", "definition": definition("orders", **settings)}
        response = secure.send("POST", "/datasets", body)
        assert response.status_code == 422
        assert "the server's own files" in response.json()["detail"]
