"""What the tests of both integrations share. ALLUVIUM_BINARY names the binary."""

import json
import os
import re
from pathlib import Path

import pytest
from alluvium_integrations import Project


def pytest_configure():
    # So that no test reaches the user's own accounts or servers.
    outside = r"AWS_|AZURE_|GOOGLE_|AIRFLOW|ALLUVIUM_(REGISTRY|SERVER)"
    for name in [name for name in os.environ if re.match(outside, name)]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


class Lake:
    """A folder with a config, its source files and its tables."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.config = folder / "alluvium.yaml"
        self.project = Project(config=self.config, folder=folder)

    def configure(self, **datasets):
        """By default a dataset reads in/NAME and writes lake/NAME."""
        whole = {
            name: {"source": {"files": f"in/{name}"}, "table": {"path": f"lake/{name}"}, **settings}
            for name, settings in datasets.items()
        }
        self.config.write_text(json.dumps({"datasets": whole}))

    def land(self, name, records):
        landing = self.folder / "in" / name
        landing.mkdir(parents=True, exist_ok=True)
        path = landing / f"{len(list(landing.iterdir()))}.jsonl"
        path.write_text("".join(json.dumps(record) + "\n" for record in records))

    def table(self, name):
        return self.folder / "lake" / name

    def commits(self, name):
        return len(list(self.table(name).glob("_delta_log/*.json")))

    def call(self, *arguments):
        output = self.project.call(["--json", *map(str, arguments)])
        return [json.loads(line) for line in output.splitlines()]

    def rows(self, name, columns="*"):
        return self.call("query", f"SELECT {columns} FROM '{self.table(name)}' ORDER BY 1")


@pytest.fixture
def lake(tmp_path):
    return Lake(tmp_path)
