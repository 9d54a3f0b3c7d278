"""Sends files to the executors, each under a name that is made of its content."""

import hashlib
import re
import shutil
import tempfile
import threading
from pathlib import Path

from pyspark import SparkContext, SparkFiles

_lock = threading.Lock()
# The binary is large, so a file that has not changed is not read again.
_shipped: dict[tuple[Path, Path, int, int], Path] = {}


def ship_file(context: SparkContext, path: Path) -> Path:
    """Returns the driver's copy. Executors have theirs under the same name."""
    status = path.stat()
    key = (_staging(), path.resolve(), status.st_ctime_ns, status.st_size)
    if key not in _shipped:
        with tempfile.TemporaryDirectory(dir=_staging()) as folder:
            _shipped[key] = _ship(context, Path(shutil.copy(path, folder)))
    return _shipped[key]


def ship_text(context: SparkContext, name: str, text: str) -> Path:
    with tempfile.TemporaryDirectory(dir=_staging()) as folder:
        draft = Path(folder, name)
        draft.write_text(text, encoding="utf-8")
        return _ship(context, draft)


def _staging() -> Path:
    # Spark serves a file from its place for as long as the context lives, and then removes this.
    folder = Path(SparkFiles.getRootDirectory(), "alluvium-staging")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def _ship(context: SparkContext, draft: Path) -> Path:
    with draft.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()[:32]
    # The file's own name is for error messages, less what Spark would read as part of a URL.
    name = re.sub(r"[^\w.-]", "_", draft.name, flags=re.ASCII)[-100:]
    staged = _staging() / f"{digest}-{name}"
    with _lock:
        if not staged.exists():
            draft.rename(staged)
            try:
                context.addFile(str(staged))
            except BaseException:
                staged.unlink()
                raise
    return staged
