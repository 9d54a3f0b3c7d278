"""One real broker, with a plain listener and one for OAUTHBEARER over TLS."""

import itertools
import os
from pathlib import Path

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic
from servers import Server, free_port

SCOPE = "read-topics"

# Kafka's own validator of unsigned tokens checks their subject, scope and expiry. With
# `connections.max.reauth.ms`, it ends a connection that is used after its token has expired.
SETTINGS = """
listeners=PLAINTEXT://127.0.0.1:{plain},CONTROLLER://127.0.0.1:{controller},\
SASL_SSL://127.0.0.1:{secure}
sasl.enabled.mechanisms=OAUTHBEARER
listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms=3600000
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config=\
org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \
unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="{scope}";
ssl.keystore.type=PEM
ssl.keystore.location={keys}
"""


class Cluster:
    def __init__(self, home, certificates):
        assert "ALLUVIUM_KAFKA" in os.environ, "set ALLUVIUM_KAFKA to the folder of Kafka's jars"
        plain, controller, secure = free_port(), free_port(), free_port()
        ports = {"plain": plain, "controller": controller, "secure": secure}
        settings = SETTINGS.format(**ports, scope=SCOPE, keys=certificates.both)
        (home / "extra.properties").write_text(settings)
        jars = Path(os.environ["ALLUVIUM_KAFKA"]).resolve()
        self.server = Server(home, "kafka", jars, home, plain, controller)
        self.server.wait_for_port(plain)
        self.plain, self.secure = f"127.0.0.1:{plain}", f"127.0.0.1:{secure}"
        client = {"bootstrap.servers": self.plain, "log_level": 0}
        self.admin = AdminClient(client)
        pace = {"linger.ms": 1, "retry.backoff.ms": 10, "enable.idempotence": True}
        self.producer = Producer(client | pace)
        self.numbers = itertools.count()

    def new_topic(self):
        topic = f"topic-{next(self.numbers)}"
        self.admin.create_topics([NewTopic(topic, 1, 1)])[topic].result()
        # Otherwise the producer may wait a second before it asks where the topic is.
        self.producer.list_topics(topic, timeout=60)
        return topic

    def send(self, topic, messages):
        """Each message is its value, or the arguments of `produce`."""
        errors = []
        for message in messages:
            parts = message if isinstance(message, dict) else {"value": message}
            self.producer.produce(topic, on_delivery=lambda error, _: errors.append(error), **parts)
        assert self.producer.flush(120) == 0
        assert not any(errors), errors
