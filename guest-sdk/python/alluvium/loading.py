"""Imports a plugin while it is built. The sandbox has no files, so nothing loads later."""

import ast
import os
import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType

from .errors import PluginError
from .plugin import Plugin

# The standard library imports these only when they are first used.
_IMPORTED_LAZILY = (
    *("_strptime", "copyreg", "heapq", "string", "unicodedata", "warnings", "re._parser"),
    *("encodings.ascii", "encodings.latin_1", "encodings.cp437", "encodings.cp850"),
    *(f"encodings.cp{number}" for number in range(1250, 1259)),
    *(f"encodings.iso8859_{number}" for number in (1, 2, 5, 7, 9, 15)),
    *(f"encodings.utf_{form}" for form in ("7", "8_sig", "16", "16_be", "16_le")),
    *(f"encodings.utf_{form}" for form in ("32", "32_be", "32_le")),
    *("encodings.idna", "encodings.punycode", "encodings.mac_roman", "encodings.koi8_r"),
    *("encodings.unicode_escape", "encodings.raw_unicode_escape", "encodings.rot_13"),
    *("encodings.hex_codec", "encodings.base64_codec"),
)


def load_plugin() -> Plugin:
    """The one plugin that plugin.py defines."""
    module = import_module("plugin")
    found = {id(value): value for value in vars(module).values() if isinstance(value, Plugin)}
    if len(found) != 1:
        raise PluginError(
            "plugin.py must have exactly one function that is decorated with `@alluvium.rows` or "
            f"`@alluvium.batches`, but has {len(found)}"
        )
    for name in [*_IMPORTED_LAZILY, *_imports_in_own_code(module)]:
        # An import that is optional, or meant for another platform, must not fail the build.
        with suppress(ImportError):
            import_module(name)
    return found.popitem()[1]


def _imports_in_own_code(plugin: ModuleType) -> list[str]:
    """Finds the imports inside functions, which have not run yet."""
    folder = os.path.dirname(plugin.__file__ or "") + os.sep
    names: list[str] = []
    for module in list(sys.modules.values()):
        path = getattr(module, "__file__", None) or ""
        if not (path.startswith(folder) and path.endswith(".py")):
            continue
        with open(path, "rb") as source:
            nodes = list(ast.walk(ast.parse(source.read())))
        for node in nodes:
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names
