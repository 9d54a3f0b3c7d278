"""The build backend that pip sees while it downloads nanoarrow's source package.

pip asks a source package's backend for its metadata, and the real one would compile all of the
Python bindings to answer. Only the C sources are wanted, so this answers from PKG-INFO.
"""

import shutil
from pathlib import Path


def prepare_metadata_for_build_wheel(directory: str, config_settings: object = None) -> str:
    metadata = Path(directory, "nanoarrow.dist-info")
    metadata.mkdir()
    shutil.copy("PKG-INFO", metadata / "METADATA")
    return metadata.name
