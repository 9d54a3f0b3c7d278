"""The saved figures of one work, with what they were measured on."""

import json
import os
import platform
from dataclasses import asdict, dataclass
from pathlib import Path
from xml.etree import ElementTree

from contest import Result
from workspace import BENCHES, Workspace

PEERS = {"confluent-kafka", "deltalake", "duckdb", "polars", "pyarrow", "pyspark"}


@dataclass
class Record:
    results: dict[str, Result]
    hardware: str
    versions: list[str]

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self), indent=1))

    @staticmethod
    def read(path: Path) -> "Record":
        saved = json.loads(path.read_text())
        saved["results"] = {name: Result(**each) for name, each in saved["results"].items()}
        return Record(**saved)


def hardware(cores: list[int]) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    siblings = (Path(f"/sys/devices/system/cpu/cpu{n}/topology/thread_siblings") for n in cores)
    physical = len({path.read_text() for path in siblings})
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{len(cores)} cores ({physical} physical) of {next(models, platform.machine())} with "
        f"{memory:.0f} GiB, under {platform.freedesktop_os_release()['PRETTY_NAME']}"
    )


def versions(space: Workspace) -> list[str]:
    def pinned(tool: str, name: str) -> str | None:
        pom = ElementTree.parse(BENCHES.parent / "tests" / tool / "pom.xml")
        return pom.findtext(f"{{*}}properties/{{*}}{name}.version")

    pins = (line.partition("==") for line in (BENCHES / "requirements.txt").read_text().split())
    is_release = space.binary == space.target / "release" / "alluvium"
    return [
        space.run([space.binary, "--version"]).strip() + ("" if is_release else " (`--binary`)"),
        *(f"{name} {version}" for name, _, version in pins if name in PEERS),
        f"delta-spark {pinned('spark', 'delta')}",
        f"Kafka {pinned('kafka', 'kafka')}",
        space.run([space.python, "--version"]).strip(),
        " ".join(space.run(["java", "--version"]).split()[:2]),
    ]
