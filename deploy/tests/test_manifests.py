"""The manifests' containers against the real binary, Kafka and PostgreSQL."""

import time

import yaml
from pods import wait_for


def orders(start, end):
    return [{"id": n, "email": f"user{n}@example.com"} for n in range(start, end)]


def configured(site, change):
    objects = site.objects("follow.yaml")
    files = objects["ConfigMap"]["data"]
    config = yaml.safe_load(files["alluvium.yaml"])
    change(config["datasets"])
    files["alluvium.yaml"] = yaml.safe_dump(config)
    return objects


def test_replicas_share_a_topic_and_one_can_leave(site, kafka):
    kafka.create("orders")
    objects = site.objects("follow.yaml")
    first, second = site.start(objects), site.start(objects)
    wait_for(lambda: kafka.shares("alluvium-orders") == [2, 2], "two members in the group")
    assert all(pod.passes("readinessProbe") and pod.passes("livenessProbe") for pod in site.pods)

    kafka.send("orders", orders(0, 200))
    wait_for(lambda: site.counts("orders")[0] >= 200, "the first rows")
    assert first.delete() == 0
    kafka.send("orders", orders(200, 400))
    wait_for(lambda: site.counts("orders")[0] >= 400, "the rows of every partition")
    assert second.delete() == 0
    assert site.counts("orders") == [400, 400, 0]


def test_a_stop_commits_the_batch_at_hand(site, kafka):
    def change(datasets):
        datasets["orders"]["source"]["kafka"] |= {"topic": "slow", "options": {"group.id": "slow"}}
        datasets["orders"]["batch"]["interval"] = "1h"

    kafka.create("slow")
    pod = site.start(configured(site, change))
    # The first record is committed at once, and starts the interval.
    kafka.send("slow", orders(0, 1))
    wait_for(lambda: site.counts("orders")[0] == 1, "the first row")
    kafka.send("slow", orders(1, 51))
    wait_for(lambda: 'lag_offsets{dataset="orders"} 50' in pod.request("GET", "/metrics")[1], "lag")
    # The lag may show before the records are fetched, and no metric tells when they are.
    time.sleep(3)
    assert site.counts("orders") == [1, 1, 0]
    assert pod.delete() == 0
    assert site.counts("orders") == [51, 51, 0]


def test_a_blocked_dataset_makes_a_pod_unready_but_not_dead(site, kafka):
    def change(datasets):
        healthy = datasets["orders"]
        healthy["source"]["kafka"] |= {"topic": "bad", "options": {"group.id": "healthy"}}
        datasets["strict"] = {
            "source": {"kafka": {"brokers": kafka.address, "topic": "bad"}},
            "expect": [{"name": "never", "check": "id < 0", "else": "block"}],
            "table": {"path": f"{site.lake}/tables/strict"},
            "batch": {"interval": "100ms"},
        }

    kafka.create("bad")
    pod = site.start(configured(site, change))
    assert pod.passes("readinessProbe")
    kafka.send("bad", orders(0, 1))
    wait_for(lambda: not pod.passes("readinessProbe"), "the block")
    assert pod.passes("livenessProbe")
    assert pod.delete() == 0


def test_servers_share_a_registry_and_outlive_it(site, kafka, postgres):
    admin, reader = "the-admin-token-of-the-tests", "the-reader-token-of-the-tests"
    secret = {"registry": postgres.url, "admin-token": admin, "reader-token": reader}
    site.secrets["alluvium-server"] = secret
    config = yaml.safe_load(site.objects("follow.yaml")["ConfigMap"]["data"]["alluvium.yaml"])
    definition = config["datasets"]["orders"] | {"batch": {"interval": "200ms"}}
    definition["source"]["kafka"] |= {"topic": "served", "options": {"group.id": "served"}}
    dataset = {"name": "orders", "definition": definition}
    kafka.create("served")

    with postgres.running():
        first, second = (site.start(site.objects("serve.yaml")) for _ in range(2))
        assert first.passes("readinessProbe") and second.passes("readinessProbe")
        assert first.request("GET", "/datasets")[0] == 401
        status, text = first.request("POST", "/datasets", admin, dataset)
        assert status == 201, text
        assert "orders" in second.request("GET", "/datasets", reader)[1]
        wait_for(lambda: kafka.shares("served") == [2, 2], "two members in the group")
        kafka.send("served", orders(0, 200))
        wait_for(lambda: site.counts("orders")[0] >= 200, "the first rows")
        assert first.delete() == 0

    wait_for(lambda: not second.passes("readinessProbe"), "the loss of the registry to show")
    assert second.passes("livenessProbe")
    kafka.send("served", orders(200, 400))
    wait_for(lambda: site.counts("orders")[0] >= 400, "rows while the registry is away")
    with postgres.running():
        wait_for(lambda: second.passes("readinessProbe"), "the registry's return to show")
        assert second.delete() == 0
    assert site.counts("orders") == [400, 400, 0]
