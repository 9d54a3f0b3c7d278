"""Operators that run the binary on the worker."""

import json
import subprocess
import tempfile
from collections import deque
from collections.abc import Sequence
from typing import Any

from airflow.sdk import BaseOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from ..errors import BlockedError, UsageError, from_exit
from ..project import Project

STOP_SECONDS = 60
ERROR_LINES = 30


class AlluviumOperator(BaseOperator):
    """Runs `alluvium --json COMMAND...`, and returns the objects that it prints, one a dataset.

    Exit codes 2 and 3 fail the task at once, because only a person can cure them.
    """

    template_fields: Sequence[str] = ("command",)

    def __init__(
        self, *, command: Sequence[Any], project: Project | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if isinstance(command, str):
            raise UsageError(f"task {self.task_id}: `command` is a list, as in ['run', 'orders']")
        self.command = list(command)
        self.project = project or Project()
        self._process: subprocess.Popen[bytes] | None = None

    def arguments(self) -> list[str]:
        return [str(word) for word in self.command]

    def execute(self, context: Context) -> list[Any]:
        try:
            code, summaries, errors = self._run()
            if code:
                if summaries and self.do_xcom_push:
                    context["ti"].xcom_push(key="return_value", value=summaries)
                raise from_exit(code, errors)
        except (UsageError, BlockedError) as error:
            raise AirflowFailException(str(error)) from error
        return summaries

    def on_kill(self) -> None:
        if self._process:
            self._process.terminate()

    def _run(self) -> tuple[int, list[Any], str]:
        arguments = ["--json", *self.arguments()]
        self.log.info("alluvium %s", " ".join(arguments))
        last: deque[str] = deque(maxlen=ERROR_LINES)
        with tempfile.TemporaryFile() as output:
            with self.project.start(arguments, subprocess.DEVNULL, output.fileno()) as process:
                self._process = process
                try:
                    assert process.stderr
                    for line in process.stderr:
                        last.append(line.decode(errors="replace").rstrip())
                        self.log.info("%s", last[-1])
                    process.wait()
                finally:
                    self._process = None
                    # A timeout arrives as an exception, and on_kill is called only after it.
                    self._stop(process)
            output.seek(0)
            # A process that was killed may have left half a line.
            summaries = [json.loads(line) for line in output if line.endswith(b"\n")]
        return process.returncode, summaries, "\n".join(last)

    def _stop(self, process: subprocess.Popen[bytes]) -> None:
        """Gives a process that still runs the time to commit its batch."""
        if process.poll() is not None:
            return
        process.terminate()
        try:
            _, errors = process.communicate(timeout=STOP_SECONDS)
            self.log.info("%s", errors.decode(errors="replace").rstrip())
        except subprocess.TimeoutExpired:
            self.log.warning("killing alluvium, which did not stop in %d seconds", STOP_SECONDS)
        finally:
            process.kill()


class AlluviumBackfillOperator(AlluviumOperator):
    """Runs `alluvium backfill`, from `start` up to, but without, `end`."""

    template_fields: Sequence[str] = ("dataset", "start", "end", "into", "schema_version")

    def __init__(
        self,
        *,
        dataset: str,
        start: str,
        end: str,
        into: str,
        schema_version: int | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(command=["backfill"], **kwargs)
        self.dataset = dataset
        self.start = start
        self.end = end
        self.into = into
        self.schema_version = schema_version

    def arguments(self) -> list[str]:
        flags = [f"--from={self.start}", f"--to={self.end}", f"--into={self.into}"]
        if self.schema_version not in (None, ""):
            flags.append(f"--schema-version={self.schema_version}")
        return [*super().arguments(), *flags, "--", str(self.dataset)]
