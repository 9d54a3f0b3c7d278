"""deltalake's MERGE, and the table that it starts from. Usage: load|merge SOURCE TABLE"""

import sys

from deltalake import DeltaTable, write_deltalake

from peers import without_pandas
from peers.with_pyarrow import read


def main(action: str, source: str, table: str) -> None:
    if action == "load":
        write_deltalake(table, read(source))
        return
    # Unless the source is streamed, MERGE skips the files that are outside its range of keys.
    merge = DeltaTable(table).merge(
        read(source), "old.seq = new.seq", "new", "old", streamed_exec=False
    )
    merge.when_matched_update_all().when_not_matched_insert_all().execute()


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
