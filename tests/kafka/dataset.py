"""A project whose dataset, `events`, reads a topic of its own."""

import json

from deltalake import DeltaTable
from project import Project


class Dataset(Project):
    def __init__(self, folder, cluster):
        super().__init__(folder)
        self.cluster = cluster
        self.topic = cluster.new_topic()

    def definition(self, kafka=None, table=None, **source):
        kafka = {"brokers": self.cluster.plain, "topic": self.topic} | (kafka or {})
        return {
            "source": {"kafka": kafka, "metadata": ["_kafka_offset"], **source},
            "table": {"path": "table"} | (table or {}),
            "batch": {"interval": "100ms", "retries": 0},
        }

    def define(self, kafka=None, table=None, **source):
        self.write_config({"events": self.definition(kafka, table, **source)})

    def send(self, *messages):
        self.cluster.send(self.topic, messages)

    def by_offset(self):
        """The table's rows, as deltalake reads them."""
        if not list(self.table.glob("_delta_log/*.json")):
            return {}
        rows = DeltaTable(self.table).to_pyarrow_table().to_pylist()
        found = {row.pop("_kafka_offset"): row for row in rows}
        assert len(found) == len(rows), "a message is in the table twice"
        return dict(sorted(found.items()))

    def rows(self):
        return list(self.by_offset().values())

    def load(self):
        """Runs the dataset, which must reject nothing, and returns the rows."""
        result = self.call("run")
        assert "rejected 0" in result.stdout, result.stderr
        return self.rows()

    def reasons(self):
        lines = self.call("rejects", "list", "events", "--json").stdout.encode().splitlines()
        return sorted(json.loads(line)["reason"] for line in lines)
