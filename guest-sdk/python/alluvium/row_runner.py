"""Runs a row function over the rows of a batch, and gathers its results by column."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

from .arrow.column import Column
from .arrow.datatypes import parse_type
from .errors import Reject
from .row import Cells, Changes, Layout, Row, changes_of

RowResult = Mapping[str, Any] | Iterable[Mapping[str, Any]] | None


class RowRunner:
    def __init__(self, columns: Mapping[str, Column], length: int, types: Mapping[str, str]):
        found = {n.lower(): Cells(n, column.type, column, length) for n, column in columns.items()}
        for name, text in types.items():
            to = parse_type(text)
            found.setdefault(name.lower(), Cells(name, to, None, length)).type = to
        self._layout = Layout(list(found.values()))
        self._length = length
        self._changes: list[Changes] = []
        # For each result, the row that it was made from.
        self.sources: list[int] = []
        self.rejected: dict[int, str] = {}

    def run(self, function: Callable[[Row], RowResult]) -> None:
        layout, sources, all_changes = self._layout, self.sources, self._changes
        for index in range(self._length):
            changes: Changes = {}
            row = Row(layout, index, changes)
            try:
                result = function(row)
                if result is row:
                    all_changes.append(changes)
                    sources.append(index)
                elif type(result) is dict:
                    all_changes.append(changes_of(result, row))
                    sources.append(index)
                elif result is not None:
                    several = [changes_of(each, row) for each in _each_row(result)]
                    all_changes += several
                    sources += [index] * len(several)
            except Reject as rejection:
                self.rejected[index] = str(rejection) or "rejected by the plugin"

    def changed_columns(self) -> Iterator[tuple[Cells, list[Any]]]:
        """The new values of each column that was assigned to, or declared with a new type."""
        assigned = set(chain.from_iterable(self._changes))
        for cells in self._layout.columns:
            if cells in assigned or not cells.column or cells.column.type != cells.type:
                yield cells, self._values(cells)

    def _values(self, cells: Cells) -> list[Any]:
        try:
            return [changes[cells] for changes in self._changes]
        except KeyError:
            # Nested values were lent to the rows, so they are decoded again.
            old = cells.values if cells.values and not cells.nested else cells.decode()
            results = zip(self._changes, self.sources, strict=True)
            return [changes.get(cells, old[source]) for changes, source in results]


def _each_row(result: object) -> Iterable[object]:
    if isinstance(result, Iterable) and not isinstance(result, (Mapping, str, bytes)):
        return result
    return (result,)
