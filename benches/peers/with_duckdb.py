"""DuckDB with deltalake. Usage: streamed|whole SOURCE TABLE"""

import sys

from deltalake import write_deltalake

from duck import connect, scan
from input_types import partitions_of
from peers import without_pandas


def main(form: str, source: str, table: str) -> None:
    masked = "CASE WHEN email IS NOT NULL THEN '***' END AS email"
    connection = connect()
    connection.execute("SET preserve_insertion_order = false")
    rows = connection.sql(f"SELECT * REPLACE ({masked}) FROM {scan(source)}")
    streamed = form == "streamed"
    batches = rows.to_arrow_reader(122_880) if streamed else rows.to_arrow_table()
    write_deltalake(table, batches, partition_by=partitions_of(source))


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
