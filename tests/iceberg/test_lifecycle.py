"""When the mirror is refused, falls behind, stops, is turned off or is moved."""

import json
import shutil

import pyarrow
import requests
from deltalake import DeltaTable, write_deltalake
from project import PATIENCE_SECONDS, Project, wait_for
from readers import agreed_rows, delta_rows, delta_version, duckdb_rows, mirror, pyiceberg_rows

VECTORS = {"delta.enableDeletionVectors": "true"}
UPSERT = {"mode": "upsert", "keys": ["id"]}
ROWS = [{"id": key, "value": "old"} for key in range(100)]


def summary(project):
    standing = project.standing()
    return standing["state"], standing["lag_versions"], standing["delta_version"]


def bring_in_a_vector(project):
    """Plays another engine: a copy without the mirror makes the commits, and they are moved over."""
    other = Project(project.folder.with_name("other"))
    shutil.copytree(project.folder, other.folder, dirs_exist_ok=True)
    other.configure(iceberg=False, properties=VECTORS, **UPSERT)
    other.feed([{"id": 7, "value": "new"}])
    shutil.copytree(other.folder / "in", project.folder / "in", dirs_exist_ok=True)
    new = [
        file
        for file in other.table.rglob("*")
        if file.is_file() and not (project.table / file.relative_to(other.table)).exists()
    ]
    assert any(file.suffix == ".json" and '"storageType"' in file.read_text() for file in new)
    for file in sorted(new, key=lambda file: ("_delta_log" in file.parts, file)):
        content = file.read_bytes()
        if "_delta_log" in file.parts:
            # Another engine would have left the property as it was.
            content = content.replace(b'"alluvium.iceberg":"false"', b'"alluvium.iceberg":"true"')
        target = project.table / file.relative_to(other.table)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)


def bring_in_a_variant(project):
    """Plays another engine, which adds the column `loose` to a table of one commit."""
    log = project.table / "_delta_log"
    actions = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
    (metadata,) = (action["metaData"] for action in actions if "metaData" in action)
    schema = json.loads(metadata["schemaString"])
    schema["fields"].append({"name": "loose", "type": "variant", "nullable": True, "metadata": {}})
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {side: ["variantType"] for side in ["readerFeatures", "writerFeatures"]}
    entry = [{"protocol": protocol}, {"metaData": metadata | {"schemaString": json.dumps(schema)}}]
    (log / f"{1:020}.json").write_text("".join(json.dumps(action) + "\n" for action in entry))


def test_deletion_vectors_are_refused_in_the_config(project):
    project.configure(properties=VECTORS)
    project.land(ROWS)
    assert "`table.iceberg` cannot show deletion vectors" in project.call("run", exits=2).stderr
    assert not project.table.exists()


def test_it_is_refused_for_a_table_with_a_variant(project):
    project.configure(iceberg=None)
    project.feed(ROWS)
    bring_in_a_variant(project)
    project.configure()
    project.land([{"id": 100}])
    assert "cannot show the variant in `loose`" in project.call("run", exits=1).stderr
    assert delta_version(project.table) == 1


def test_a_foreign_variant_stops_it_but_not_ingestion(project):
    project.configure()
    project.feed(ROWS)
    shown = agreed_rows(project.table)
    bring_in_a_variant(project)
    project.feed([{"id": 100, "loose": {"a": 1}}])
    assert summary(project) == ("stopped", 2, 0)
    assert "`loose`" in project.standing()["reason"]
    assert pyiceberg_rows(project.table) == duckdb_rows(project.table) == shown


def test_a_foreign_deletion_vector_stops_it_until_an_optimize(project):
    project.configure(**UPSERT)
    project.feed(ROWS)
    bring_in_a_vector(project)
    warning = project.call("run").stderr
    assert "warning" in warning
    assert "deletion vector" in warning
    assert summary(project) == ("stopped", delta_version(project.table), 0)
    assert "deletion vector" in project.standing()["reason"]
    assert (
        pyiceberg_rows(project.table) == duckdb_rows(project.table) == delta_rows(project.table, 0)
    )
    project.call("table", "optimize", "events")
    assert summary(project) == ("current", 0, delta_version(project.table))
    assert project.standing()["reason"] is None
    assert {"id": 7, "value": "new"} in agreed_rows(project.table)


def test_vacuum_spares_the_files_of_a_stopped_mirror(project):
    project.configure(**UPSERT)
    project.feed([{"id": 1000, "value": "old"}])
    (replaced,) = project.data_files()
    project.feed(ROWS)
    shown = agreed_rows(project.table)
    bring_in_a_vector(project)
    project.feed([{"id": 1000, "value": "new"}])
    assert str(replaced) not in DeltaTable(project.table).file_uris()
    project.vacuum()
    assert summary(project)[0] == "stopped"
    assert pyiceberg_rows(project.table) == duckdb_rows(project.table) == shown
    project.call("table", "optimize", "events")
    project.vacuum()
    assert not replaced.exists()
    assert {"id": 1000, "value": "new"} in agreed_rows(project.table)


def test_a_damaged_file_stops_it_until_its_folder_is_deleted(project):
    project.configure()
    project.feed(ROWS)
    (listing,) = project.table.glob("_iceberg/metadata/snap-*.avro")
    listing.write_bytes(listing.read_bytes()[:-20])
    assert listing.name in project.feed([{"id": 100}]).stderr
    assert summary(project) == ("stopped", 1, 0)
    shutil.rmtree(project.table / "_iceberg")
    project.call("run")
    assert len(agreed_rows(project.table)) == 101


def test_it_stays_on_without_the_key(project):
    project.configure()
    project.feed(ROWS)
    project.configure(iceberg=None)
    project.feed([{"id": 100, "more": 1}])
    assert len(agreed_rows(project.table)) == 101


def test_status_shows_the_lag_until_a_run_catches_up(project):
    project.configure()
    project.feed(ROWS)
    assert summary(project) == ("current", 0, 0)
    assert project.standing()["metadata_location"] == mirror(project.table).metadata_location
    for key in [100, 101]:
        write_deltalake(project.table, pyarrow.table({"id": [key], "value": ["x"]}), mode="append")
    assert summary(project) == ("behind", 2, 0)
    project.call("run")
    assert summary(project) == ("current", 0, 2)
    assert len(agreed_rows(project.table)) == 102


def test_a_follower_keeps_it_current_and_reports_the_lag(project):
    project.configure(**UPSERT)
    project.feed(ROWS)

    def follow(lag):
        host = project.start("run", "--follow", "--metrics", "127.0.0.1:0")
        line, url = f'alluvium_iceberg_lag_versions{{dataset="events"}} {lag}\n', host.url()
        wait_for(
            lambda: line in requests.get(f"{url}/metrics", timeout=PATIENCE_SECONDS).text, line
        )
        return host

    host = follow(0)
    project.land([{"id": 100, "value": "new"}])
    wait_for(lambda: len(pyiceberg_rows(project.table)) == 101, "the new row")
    host.kill()
    shown = delta_version(project.table)
    bring_in_a_vector(project)
    lag = delta_version(project.table) - shown
    assert lag > 0
    follow(lag)


def test_false_deletes_the_mirror_and_true_brings_it_back(project):
    project.configure()
    project.feed(ROWS)
    rows, files = agreed_rows(project.table), project.data_files()
    project.configure(iceberg=False)
    project.call("run")
    assert not [file for file in (project.table / "_iceberg").rglob("*") if file.is_file()]
    assert project.standing() is None
    assert (delta_rows(project.table), project.data_files()) == (rows, files)
    project.feed([{"id": 100, "more": 1}])
    project.configure()
    project.call("run")
    assert len(agreed_rows(project.table)) == 101


def test_a_copy_gets_metadata_of_its_own(project):
    project.configure()
    project.feed(ROWS)
    rows, copy = agreed_rows(project.table), project.folder / "copy"
    shutil.copytree(project.table, copy)
    project.configure(path="copy")
    project.call("run")
    project.vacuum()
    assert agreed_rows(project.table) == rows
    shutil.rmtree(project.table)
    assert agreed_rows(copy) == rows
