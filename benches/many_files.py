"""The time of a run that finds one new file among 100,000 that are ingested.

Usage: many_files.py TARGET, the target folder with the release binary in it.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from process import configure, timed

FILES = 100_000


def main(binary: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        project = Path(folder)
        (project / "in").mkdir()
        configure(project, source={"files": "in"})

        def ingest(ids: range) -> float:
            for n in ids:
                (project / "in" / f"{n}.jsonl").write_text(f'{{"id": {n}}}\n')
            return timed(binary, "run", cwd=project)[0]

        print(f"{FILES} files: {ingest(range(FILES)):.2f} s")
        later = [ingest(range(n, n + 1)) for n in range(FILES, FILES + 5)]
        print(f"one more: {statistics.median(later):.2f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() / "release" / "alluvium")
