"""Sends one partition through `alluvium pipe`.

This module travels to the executors by value, so it must not import the rest of the package.
"""

import contextlib
import itertools
import json
import os
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyspark import SparkFiles, TaskContext
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

# Only an exception's text reaches the driver, which finds ours between these.
FAILURE_OPENS = "alluvium pipe exited with code"
FAILURE_CLOSES = "(end of alluvium's message)"

BLOCKED = 3
STDERR_BYTES = 16_384
REJECT_BATCH_BYTES = 4 << 20


def failure(code: int, text: str) -> RuntimeError:
    return RuntimeError(f"{FAILURE_OPENS} {code}\n{text.strip()}\n{FAILURE_CLOSES}")


def columns_of(schema: pa.Schema) -> StructType:
    return from_arrow_schema(schema, prefer_timestamp_ntz=True).toNullable()


@dataclass(frozen=True)
class Task:
    binary: str
    """The name of a shipped file, as is `chain`."""
    chain: str | None
    arguments: list[str]
    sent: pa.Schema
    expected: StructType
    returned: pa.Schema
    """The expected columns, and last the struct that is set for a rejected row."""
    may_reject: bool
    way_out: str
    """What to do if the output has other columns than expected."""

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        filled = (batch for batch in batches if batch.num_rows)
        if (first := next(filled, None)) is None:
            return
        # Files, unlike pipes, cannot fill up and stall the process.
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as stderr:
            rejects = Path(folder, "rejects.jsonl")
            with self._started(rejects, stderr) as process:
                yield from self._rows(process, itertools.chain([first], filled), stderr)
            yield from self._rejects(rejects)

    @contextlib.contextmanager
    def _started(self, rejects: Path, stderr: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
        binary = Path(SparkFiles.get(self.binary))
        if not os.access(binary, os.X_OK):
            binary.chmod(0o700)
        command = [str(binary), "pipe", f"--rejects={rejects}", f"--threads={_context().cpus()}"]
        command += [f"--chain={SparkFiles.get(self.chain)}"] if self.chain else []
        # An executor often has no home, and each of its tasks would compile the plugins anew.
        env = {"ALLUVIUM_CACHE_DIR": str(binary.with_name("alluvium-cache")), **os.environ}
        try:
            process = subprocess.Popen(
                command + self.arguments,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=env,
            )
        except OSError as error:
            raise failure(
                2,
                f"this executor cannot start the driver's binary: {error}. Both need the same "
                "processor and C library, and spark.local.dir must not be mounted noexec",
            ) from error
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def _rows(
        self, process: subprocess.Popen[bytes], batches: Iterator[pa.RecordBatch], stderr: IO[bytes]
    ) -> Iterator[pa.RecordBatch]:
        assert process.stdout
        faults: list[BaseException] = []
        # On a thread, because a process whose output is not read stops reading its input.
        feeder = threading.Thread(target=self._feed, args=(process, batches, faults), daemon=True)
        feeder.start()
        unreadable = None
        with process.stdout:
            try:
                reader = pa.ipc.open_stream(process.stdout)
                self._check(reader.schema)
                for batch in reader:
                    no_reject = pa.nulls(batch.num_rows, self.returned.types[-1])
                    yield _batch([*batch.columns, no_reject], self.returned)
                # So that the process never writes to a closed pipe.
                process.stdout.read()
            except (pa.ArrowInvalid, OSError) as error:
                # A process that fails cuts its output short, and its own message says more.
                unreadable = error
        code = process.wait()
        if faults:
            raise faults[0]
        if code or unreadable:
            stderr.seek(max(0, stderr.seek(0, os.SEEK_END) - STDERR_BYTES))
            text = stderr.read().decode(errors="replace").strip() or str(unreadable or "no message")
            place = f"(in partition {_context().partitionId()})"
            raise failure(code or 1, f"{text} {place}") from unreadable
        feeder.join()

    def _feed(
        self,
        process: subprocess.Popen[bytes],
        batches: Iterator[pa.RecordBatch],
        faults: list[BaseException],
    ) -> None:
        assert process.stdin
        try:
            writer = pa.ipc.new_stream(process.stdin, self.sent)
            for batch in batches:
                writer.write_batch(_batch(batch.columns, self.sent))
            writer.close()
        except BrokenPipeError:
            pass  # The process has ended, and its exit code tells why.
        except BaseException as error:  # noqa: BLE001 - raised on the task's thread
            faults.append(error)
            process.kill()
        finally:
            with contextlib.suppress(BrokenPipeError):
                process.stdin.close()

    def _check(self, schema: pa.Schema) -> None:
        """Spark takes columns by position, and would lose one that it was not told of."""
        found = columns_of(schema)
        if found.simpleString() != self.expected.simpleString():
            raise failure(
                BLOCKED,
                f"partition {_context().partitionId()} yields other columns than were planned\n"
                f"  planned: {self.expected.simpleString()}\n"
                f"  found:   {found.simpleString()}\n{self.way_out}",
            )

    def _rejects(self, path: Path) -> Iterator[pa.RecordBatch]:
        if not path.exists():
            return
        partition = _context().partitionId()
        *row_types, reject_type = self.returned.types
        with path.open("rb") as file:
            while lines := file.readlines(REJECT_BATCH_BYTES):
                found: list[dict[str, Any]] = [
                    {**json.loads(line), "partition": partition} for line in lines
                ]
                if not self.may_reject:
                    place = f"row {found[0]['row']} of partition {partition}"
                    raise failure(
                        BLOCKED, f"{place}: {found[0]['reason']}. Fix it or filter it out"
                    )
                nulls = [pa.nulls(len(found), kind) for kind in row_types]
                yield _batch([*nulls, pa.array(found, reject_type)], self.returned)


def _batch(columns: list[pa.Array], schema: pa.Schema) -> pa.RecordBatch:
    """The casts change no value: only labels of time zones, inner names and widths of offsets."""
    cast = [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)]
    return pa.RecordBatch.from_arrays(cast, schema=schema)


def _context() -> TaskContext:
    context = TaskContext.get()
    assert context
    return context
