"""Readers find the tables through the REST catalog of `alluvium serve`, and through Glue."""

import sys

import boto3
import pytest
import requests
from project import PATIENCE_SECONDS, Project, wait_for
from pyiceberg.catalog.glue import GlueCatalog
from pyiceberg.catalog.rest import RestCatalog
from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError, UnauthorizedError
from readers import delta_rows, delta_version, duck, in_order

ADMIN, READER = "the-admin-token-of-the-tests", "the-reader-token-of-the-tests"
ROWS = [{"id": 1, "device": {"os": "linux"}}, {"id": 2, "device": {"os": None}}]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A server with `events`, which has a mirror, and `plain`, which has none."""
    project = Project(tmp_path_factory.mktemp("served"))
    plain = project.dataset(path="plain", iceberg=False)
    project.write_config({"events": project.dataset(), "plain": plain})
    project.feed(ROWS)
    project.call("apply")
    tokens = {"ALLUVIUM_ADMIN_TOKEN": ADMIN, "ALLUVIUM_READER_TOKEN": READER}
    try:
        host = project.start("serve", "--listen", "127.0.0.1:0", **tokens)
        yield project, f"{host.url()}/iceberg"
    finally:
        project.stop()


def test_pyiceberg_lists_and_reads(served):
    project, url = served
    catalog = RestCatalog("alluvium", uri=url, token=READER)
    assert catalog.list_namespaces() == [("default",)]
    assert catalog.list_tables("default") == [("default", "events")]
    assert catalog.namespace_exists("default")
    assert catalog.table_exists("default.events")
    assert not catalog.table_exists("default.plain")
    rows = in_order(catalog.load_table("default.events").scan().to_arrow())
    assert rows == delta_rows(project.table)
    for name in ["default.plain", "default.missing"]:
        with pytest.raises(NoSuchTableError):
            catalog.load_table(name)
    with pytest.raises(NoSuchNamespaceError):
        catalog.list_tables("other")


def test_duckdb_lists_and_reads(served):
    project, url = served
    connection = duck()
    connection.execute(f"ATTACH '' AS lake (TYPE iceberg, ENDPOINT '{url}', TOKEN '{READER}')")
    listed = connection.sql("SELECT database, schema, name FROM (SHOW ALL TABLES)").fetchall()
    assert listed == [("lake", "default", "events")]
    rows = connection.sql('SELECT * FROM lake."default".events').to_arrow_table()
    assert in_order(rows) == delta_rows(project.table)


def test_the_catalog_follows_new_commits(served):
    project, url = served
    catalog = RestCatalog("alluvium", uri=url, token=READER)
    project.land([{"id": 3, "device": {"os": "mac"}}])

    def ids():
        return sorted(catalog.load_table("default.events").scan().to_arrow()["id"].to_pylist())

    wait_for(lambda: ids() != [1, 2], "the new row")
    assert ids() == [1, 2, 3]


def test_it_needs_a_token(served):
    _, url = served
    for path in ["config", "namespaces", "namespaces/default/tables/events"]:
        assert requests.get(f"{url}/v1/{path}", timeout=PATIENCE_SECONDS).status_code == 401
    with pytest.raises(UnauthorizedError):
        RestCatalog("alluvium", uri=url, token="not-a-token-of-this-server")


def test_writes_are_refused_even_to_an_admin(served):
    project, url = served
    catalog = RestCatalog("alluvium", uri=url, token=ADMIN)
    before = catalog.load_table("default.events").metadata_location, delta_version(project.table)
    change = {"requirements": [], "updates": [{"action": "set-properties", "updates": {"a": "b"}}]}
    for method, path in [
        ("POST", "namespaces"),
        ("POST", "namespaces/default/tables"),
        ("POST", "namespaces/default/tables/events"),
        ("DELETE", "namespaces/default/tables/events"),
    ]:
        response = requests.request(
            method,
            f"{url}/v1/{path}",
            json=change,
            headers={"Authorization": f"Bearer {ADMIN}"},
            timeout=PATIENCE_SECONDS,
        )
        assert response.status_code == 405, response.text
    with pytest.raises(NotImplementedError, match="does not support endpoint"):
        catalog.drop_table("default.events")
    after = catalog.load_table("default.events").metadata_location, delta_version(project.table)
    assert after == before


def test_pyiceberg_reads_s3_through_glue(project):
    url = project.spawn([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", "0"]).url()
    project.environment["AWS_ENDPOINT_URL"] = url
    region = project.environment["AWS_REGION"]
    glue = boto3.client("glue", endpoint_url=url, region_name=region)
    glue.create_database(DatabaseInput={"Name": "lake"})
    boto3.client("s3", endpoint_url=url, region_name=region).create_bucket(Bucket="bucket")
    settings = {
        "glue.endpoint": url,
        "glue.region": region,
        "s3.endpoint": url,
        "s3.region": region,
    }
    catalog = GlueCatalog("glue", **settings)

    def configure(**names):
        entry = {"database": "lake", "table": "events", **names}
        project.configure(path="s3://bucket/events", partition_by=["place"], glue=entry)

    def rows(name):
        return in_order(catalog.load_table(f"lake.{name}").scan().to_arrow())

    records = [{"id": 1, "place": "a b/%é"}, {"id": 2, "place": None}, {"id": 3, "place": "c"}]
    configure()
    for count, record in enumerate(records[:2], 1):
        project.feed([record])
        assert rows("events_iceberg") == records[:count]
    entries = glue.get_tables(DatabaseName="lake")["TableList"]
    kinds = {entry["Name"]: entry["Parameters"]["table_type"] for entry in entries}
    assert kinds == {"events": "DELTA", "events_iceberg": "ICEBERG"}
    configure(iceberg_table="chosen")
    project.feed(records[2:])
    assert rows("chosen") == records
