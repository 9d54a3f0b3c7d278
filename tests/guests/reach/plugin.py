"""A test plugin that reaches for what it was not given, and reports what happens."""

import os
import socket
from typing import Any

import alluvium


@alluvium.rows(types={"outcome": "string"})
def reach(row: alluvium.Row, config: dict[str, Any]) -> dict[str, str]:
    try:
        if row["target"] == "file":
            open(config["path"]).close()
        elif row["target"] == "environment":
            os.environ["A_SECRET"]
        else:
            socket.socket().connect(("127.0.0.1", config["port"]))
    except (OSError, KeyError) as error:
        return {"outcome": type(error).__name__}
    return {"outcome": "reached"}
