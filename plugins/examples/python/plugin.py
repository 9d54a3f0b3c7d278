"""Splits `url` into `host`, `path` and `query`, and filters out the config's `ignore_hosts`."""

from typing import Any
from urllib.parse import parse_qsl, urlsplit

import alluvium


@alluvium.rows(
    columns=["url"],
    types={"host": "string", "path": "string", "query": "map<string,string>"},
)
def split_url(row: alluvium.Row, config: dict[str, Any]) -> dict[str, Any] | None:
    try:
        url = urlsplit(row["url"] or "")
    except ValueError as error:
        raise alluvium.Reject(f"`url` is malformed: {error}") from error
    if not url.hostname:
        raise alluvium.Reject("`url` has no host")
    if url.hostname in config.get("ignore_hosts", []):
        return None
    return {"host": url.hostname, "path": url.path, "query": dict(parse_qsl(url.query))}
