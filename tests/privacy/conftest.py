"""These tests use the project folder and the Delta reader of tests/iceberg, and local files only."""

import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[1] / "iceberg"))
pytest.register_assert_rewrite("project", "people", "search")


@pytest.fixture
def people(tmp_path):
    from people import People

    people = People(tmp_path / "project")
    yield people
    people.stop()
