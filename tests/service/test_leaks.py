"""Odd secrets, names and logs, which must not get past the server's guards."""

import json
import re
import subprocess

import pytest
from conftest import definition, wait_for
from teams import member, register

PRIVATE = "kept-outside-the-roots"


@pytest.mark.parametrize("middle", ['"', "\n", "\\", "\t'é\x1b\u200b"], ids=ascii)
def test_a_secret_is_hidden_however_a_message_escapes_it(unstarted, middle):
    unstarted.environment["ALLUVIUM_SECRET_ODD"] = f"opensesame{middle}swordfish"
    unstarted.start()
    unstarted.land("orders", [{"email": "a@example.com"}])
    secret = "${secret:odd}"
    for config in [{"columns": secret}, {"column": "email", "mode": secret}, {"column": secret}]:
        wanted = definition("orders", plugins=[{"use": "builtin:mask", "config": config}])
        response = register(unstarted, "admin", "orders", wanted)
        assert response.status_code == 422
        assert not re.search("opensesame|swordfish", response.text + unstarted.log.read_text())
        assert "***" in response.json()["detail"]


def point_log_at(table, path, size):
    """Adds a commit to a table of one version, with a data file at that path."""
    log = table / "_delta_log"
    actions = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
    [add] = [action["add"] for action in actions if "add" in action]
    entry = {"add": add | {"path": path, "size": size, "stats": None}}
    (table / "draft").write_text(json.dumps(entry) + "\n")
    (table / "draft").rename(log / f"{1:020}.json")


@pytest.mark.parametrize(
    ("kind", "form", "user"),
    [
        ("delta", "absolute", "admin"),
        ("delta", "relative", "admin"),
        ("delta", "escaped", "admin"),
        ("delta", "url", "seller"),
        ("sql", "relative", "seller"),
    ],
)
def test_a_table_whose_log_names_a_file_outside_is_refused(unstarted, kind, form, user):
    """For the seller, the file is within the server's roots but not within the team's."""
    server = unstarted
    server.land("hr/pay", [{"note": PRIVATE}])
    server.land("sales/orders", [{"note": "plain"}])
    server.configure({"pay": definition("hr/pay"), "sales_orders": definition("sales/orders")})
    server.output("run")
    server.output("apply", "sales_orders")
    server.write_users(seller=member("sales", "admin"))
    if user == "admin":
        server.arguments += ["--allow", "in/sales", "--allow", "lake/sales"]
    [file] = (server.folder / "lake/hr/pay").glob("*.parquet")
    path = {
        "url": file.as_uri(),
        "absolute": str(file),
        "relative": f"../../hr/pay/{file.name}",
        "escaped": f"%2E%2E/%2e%2e/hr/pay/{file.name}",
    }[form]
    point_log_at(server.folder / "lake/sales/orders", path, file.stat().st_size)
    server.start()

    source = (
        {"delta": "lake/sales/orders"} if kind == "delta" else {"sql": "SELECT * FROM sales_orders"}
    )
    table = {"path": "lake/sales/copy", "mode": "append" if kind == "delta" else "replace"}
    wanted = definition("", source=source, table=table)
    response = register(server, user, "sales_copy", wanted, "?force=true")

    def outcome():
        if server.get("/datasets/sales_copy/metrics")["records"]["read"]:
            return "it was read"
        return server.get("/datasets/sales_copy")["error"]

    assert "outside" in (wait_for(outcome, "the refusal") if response.ok else response.text)
    assert PRIVATE not in server.send("POST", "/datasets/sales_copy/preview").text
    assert not list((server.folder / "lake/sales/copy").glob("*.parquet"))


def test_a_followed_table_may_name_files_within_the_roots_only(unstarted):
    server = unstarted
    for place, note in [("hr/pay", PRIVATE), ("sales/one", "1"), ("sales/two", "2")]:
        server.land(place, [{"note": note}])
    places = ["hr/pay", "sales/one", "sales/two"]
    server.configure({place.replace("/", "_"): definition(place) for place in places})
    server.output("run")
    server.arguments += ["--allow", "lake/sales"]
    server.start()
    for name in ["one", "two"]:
        wanted = definition(f"sales/{name}_copy", source={"delta": f"lake/sales/{name}"})
        assert register(server, "admin", name, wanted).ok
        server.wait_for_count(name, "written", 1)

    for name, other in [("one", "sales/two"), ("two", "hr/pay")]:
        [file] = (server.folder / "lake" / other).glob("*.parquet")
        point_log_at(server.folder / "lake/sales" / name, file.as_uri(), file.stat().st_size)
    server.wait_for_count("one", "written", 2)
    wait_for(
        lambda: (
            server.get("/datasets/two")["error"] or len(server.column("sales/two_copy", "note")) > 1
        ),
        "the refusal",
    )
    assert server.column("sales/two_copy", "note") == ["2"]
    assert "outside" in server.get("/datasets/two")["error"]


def test_names_that_differ_only_in_odd_characters_have_their_own_series(unstarted):
    """The registry takes no such names, so this is `run --follow`."""
    server, names = unstarted, ['q"uote', "q_uote", "q\\uote"]
    for count in range(1, 4):
        server.land(str(count), [{"amount": 1}] * count)
    server.configure({name: definition(count) for count, name in enumerate(names, 1)})
    command = [server.binary, "run", "--follow", "--metrics", "127.0.0.1:0"]
    with server.log.open("w") as log:
        server.process = subprocess.Popen(
            command, cwd=server.folder, env=server.environment, stdout=log, stderr=log
        )
    server.url = wait_for(server.logged_url, "the address of the metrics")[1]

    def counts():
        # Prometheus escapes a quote and a backslash as JSON does.
        series = r'^alluvium_records_read_total\{dataset=("(?:[^"\\]|\\.)*")\} (\d+)$'
        found = re.findall(series, server.send("GET", "/metrics").text, re.MULTILINE)
        return {json.loads(label): int(count) for label, count in found}

    wait_for(lambda: len(list(server.folder.glob("lake/*/_delta_log/*.json"))) == 3, "the commits")
    assert counts().keys() == set(names)
    wait_for(lambda: counts() == dict(zip(names, [1, 2, 3], strict=True)), "the counts")
