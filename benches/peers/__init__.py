"""The tools that Alluvium is compared with. Each is a program that imports only what it needs."""

import sys


def without_pandas() -> None:
    """Only Spark needs pandas, but PyArrow imports it if it can, which would cost the peer time."""

    class Refusal:
        def find_spec(self, name: str, *_: object) -> None:
            if name == "pandas":
                raise ModuleNotFoundError(name=name)

    sys.meta_path.insert(0, Refusal())
