"""The token for Amazon MSK is the one that AWS's own signer makes. All keys are made up."""

import base64
import socket
import struct
from datetime import UTC, datetime
from urllib.parse import parse_qs, urlsplit

import pytest
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
from project import PATIENCE_SECONDS, Project

HANDSHAKE, VERSIONS, AUTHENTICATE = 17, 18, 36
KEYS = {"AWS_ACCESS_KEY_ID": "MADEUPACCESSKEY", "AWS_SECRET_ACCESS_KEY": "made/up+secret=key"}
SESSION = {"AWS_SESSION_TOKEN": "made+up/session=token_~.-=="}
MSK = {"sasl.mechanism": "AWS_MSK_IAM", "security.protocol": "SASL_PLAINTEXT"}


@pytest.fixture
def first_words(tmp_path):
    """Plays a broker until the client logs in, and returns the fields of its SASL message."""

    def first_words(options):
        project = Project(tmp_path)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(PATIENCE_SECONDS)
            brokers = f"127.0.0.1:{listener.getsockname()[1]}"
            source = {"kafka": {"brokers": brokers, "topic": "events", "options": options}}
            project.write_config({"events": {"source": source, "table": {"path": "table"}}})
            project.start("run")
            try:
                with listener.accept()[0] as connection:
                    message = shake_hands(connection)
            finally:
                project.stop()
        return dict(field.split("=", 1) for field in message.split("\x01")[1:] if field)

    return first_words


def shake_hands(connection):
    connection.settimeout(PATIENCE_SECONDS)
    stream = connection.makefile("rb")
    while True:
        request = stream.read(int.from_bytes(stream.read(4)))
        api, _, correlation, name_length = struct.unpack_from(">hhih", request)
        body = request[10 + name_length :]
        if api == AUTHENTICATE:
            return body[4:].decode()
        if api == VERSIONS:
            offered = [(HANDSHAKE, 0, 1), (VERSIONS, 0, 3), (AUTHENTICATE, 0, 1)]
            entries = b"".join(struct.pack(">hhhx", *entry) for entry in offered)
            answer = struct.pack(">hb", 0, len(offered) + 1) + entries + bytes(5)
        else:
            assert (api, body[2:]) == (HANDSHAKE, b"OAUTHBEARER")
            answer = struct.pack(">hi", 0, 1) + body
        connection.sendall(struct.pack(">ii", 4 + len(answer), correlation) + answer)


def without_agent(token):
    assert "=" not in token
    url, _, agent = base64.urlsafe_b64decode(token + "==").decode().partition("&User-Agent=")
    assert agent and "&" not in agent
    return url


@pytest.mark.parametrize(
    ("region", "keys", "is_in_profile"),
    [
        ("us-east-1", KEYS, False),
        ("eu-central-1", KEYS | SESSION, False),
        ("ap-south-1", KEYS | SESSION, True),
    ],
)
def test_the_token_equals_that_of_awss_signer(
    first_words, monkeypatch, tmp_path, region, keys, is_in_profile
):
    if is_in_profile:
        lines = ["[reader]", *(f"{name.lower()} = {value}" for name, value in keys.items())]
        (tmp_path / "keys").write_text("\n".join(lines))
        keys = {"AWS_PROFILE": "reader", "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "keys")}
    for name, value in (keys | {"AWS_REGION": region}).items():
        monkeypatch.setenv(name, value)
    started = datetime.now(UTC).replace(microsecond=0)
    ours = without_agent(first_words(MSK)["auth"].removeprefix("Bearer "))

    [signed] = parse_qs(urlsplit(ours).query)["X-Amz-Date"]
    signed = datetime.fromisoformat(signed)
    assert started <= signed <= datetime.now(UTC)
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: signed)
    theirs, _ = MSKAuthTokenProvider.generate_auth_token(region)
    assert ours == without_agent(theirs)


def test_sasl_extensions_go_with_a_token(first_words, monkeypatch):
    for name, value in (KEYS | {"AWS_REGION": "us-east-1"}).items():
        monkeypatch.setenv(name, value)
    sent = first_words(MSK | {"sasl.oauthbearer.extensions": "logicalCluster=lkc-1, poolId=p-2"})
    del sent["auth"]
    assert sent == {"logicalCluster": "lkc-1", "poolId": "p-2"}
