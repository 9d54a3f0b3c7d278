"""Prints a Delta table as JSON, read with Python's deltalake and PyArrow.

Usage: read_delta.py TABLE [COLUMN]. With COLUMN, each row is fetched by an equality filter on that
column, so a statistic or a partition value that hides a row makes it go missing.
"""

import json
import os
import sys

import pyarrow.dataset
from deltalake import DeltaTable


def main(path, column=None):
    table = DeltaTable(path)
    dataset = table.to_pyarrow_dataset()
    data = dataset.to_table()
    rows = data.to_pylist()
    if column:
        field = pyarrow.dataset.field(column)
        filters = [
            field == value if value.is_valid else field.is_null() for value in data[column].unique()
        ]
        rows = [row for test in filters for row in dataset.to_table(filter=test).to_pylist()]
    report = {"rows": rows, "version": table.version(), "id": table.metadata().id}
    print(json.dumps(report, default=str), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
    # Arrow's threads can abort the interpreter while it shuts down.
    os._exit(0)
