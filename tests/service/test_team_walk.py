"""Every route of /openapi.json, asked by one team about another.

Each request is sent twice: with the other team's names, ids and paths, and with those of a team
that does not exist. The two differ by one letter, so that a "did you mean" would show too.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import pytest
import teams
from conftest import MASK, definition, prepared, wait_for
from teams import COLUMN, OWNER, SECRET, STEM, VALUE

METHODS = {"get", "head", "post", "put", "patch", "delete", "options", "trace"}
# These answer everyone alike, so the owner finds no marker in them either.
IMPERSONAL = {
    "GET /",
    "GET /console/{file}",
    "GET /openapi.json",
    "GET /iceberg/v1/config",
    "GET /iceberg/v1/namespaces",
    "GET /iceberg/v1/namespaces/{namespace}",
}
# These change with time, so they are searched for markers and not compared.
LIVE = {"GET /metrics", "GET /health"}


@dataclass
class Team:
    stem: str
    id: str

    @property
    def name(self):
        return f"hr_{self.stem}"

    @property
    def names(self):
        """A dataset, its id, a router and its table, a template and its table, a deleted one."""
        ends = ["_routed", "_routed.staff", "_{table}", "_one", "_gone"]
        return [self.name, self.id, *(self.name + end for end in ends)]


NOBODY = Team("quarts", "00000000-0000-4000-8000-000000000000")


class Request(NamedTuple):
    path: str
    body: object = None


def reaching(team):
    """Parts of a definition that name something of the team."""
    name, table, files = team.name, f"lake/hr/{team.stem}", f"in/hr/{team.stem}"
    tables = [*team.names, table, f"{table}_rejects", f"lake/sales/../hr/{team.stem}"]
    sources = [{"delta": each} for each in tables]
    sources += [{"sql": f'SELECT * FROM "{each}"'} for each in team.names]
    sources += [
        {"sql": f"SELECT * FROM '{table}'"},
        {"sql": f"SELECT * FROM {name.upper()}"},
        {"sql": f"SELECT amount FROM sales_orders WHERE EXISTS (SELECT 1 FROM {name})"},
        {"sql": f"WITH sales_orders AS (SELECT * FROM {name}) SELECT * FROM sales_orders"},
        {"files": files},
        {"files": f"in/*/{team.stem}/*.jsonl"},
        {"files": f"in/sales/../hr/{team.stem}"},
        {"files": "in/sales/orders", "json_schema": f"{files}/0000.jsonl"},
        {"delta": "sales_orders", "protobuf": {"file": f"{files}/0000.jsonl"}},
    ]
    for source in sources:
        mode = "replace" if "sql" in source else "append"
        yield {"source": source, "table": {"path": "lake/sales/loot", "mode": mode}}
    yield {"table": {"path": table}}
    yield {"table": {"path": f"{table}/inner"}}
    keyed = {"path": "lake/sales/loot", "mode": "upsert", "keys": ["amount"]}
    yield {"table": keyed | {"changelog": table}}
    yield {"rejects": {"path": f"{table}_rejects"}}
    yield {"plugins": [MASK | {"use": f"{name}@1"}]}
    yield {"plugins": [MASK | {"use": f"{files}/0000.jsonl"}]}
    yield {"plugins": [MASK | {"files": {"copy": f"{files}/0000.jsonl"}}]}
    yield {"plugins": [teams.hashing(name)]}


def requests_about(team, component):
    """For each route, the requests to send. They are in an order in which the owner's succeed."""
    name = team.name
    own = definition("sales/orders", table={"path": "lake/sales/loot"})
    theirs = definition(f"hr/{team.stem}_new")
    loot = [own | part for part in reaching(team)]
    # In a merge patch, null takes out what the dataset has now.
    patches = [
        part | {"source": {"files": None, "settle": None} | part["source"]}
        if "source" in part
        else part
        for part in reaching(team)
    ]
    columns = [{"name": "added", "type": "string"}]

    def each(rest="", body=None):
        return [Request(f"/datasets/{one}{rest}", body) for one in team.names]

    def reads(*rests):
        return {f"GET /datasets/{{name}}/{rest}": each(f"/{rest}") for rest in rests}

    def orders(*rests):
        return {f"POST /datasets/{{name}}/{rest}": each(f"/{rest}") for rest in rests}

    return {
        "GET /": [Request("/")],
        "GET /console/{file}": [Request("/console/app.js"), Request(f"/console/{name}")],
        "GET /openapi.json": [Request("/openapi.json")],
        "GET /health": [Request("/health")],
        "GET /metrics": [Request("/metrics")],
        "GET /audit": [Request("/audit"), *(Request(f"/audit?dataset={it}") for it in team.names)],
        "GET /datasets": [Request("/datasets"), Request("/datasets?limit=1&offset=1")],
        "GET /datasets/{name}": each(),
        **reads("revisions", "status", "metrics", "history", "ddl"),
        **reads("schema/active", "schema/versions"),
        "GET /datasets/{name}/rejects": each("/rejects") + each("/rejects?search=lovelace"),
        "GET /plugins": [Request("/plugins")],
        "GET /plugins/{name}/{version}": [Request(f"/plugins/{name}/{n}") for n in [1, 2]],
        "GET /iceberg/v1/config": [Request("/iceberg/v1/config")],
        "GET /iceberg/v1/namespaces": [Request(f"/iceberg/v1/namespaces?parent={name}")],
        "GET /iceberg/v1/namespaces/{namespace}": [
            Request(f"/iceberg/v1/namespaces/{it}") for it in ["default", name]
        ],
        "GET /iceberg/v1/namespaces/{namespace}/tables": [
            Request("/iceberg/v1/namespaces/default/tables")
        ],
        "GET /iceberg/v1/namespaces/{namespace}/tables/{name}": [
            Request(f"/iceberg/v1/namespaces/default/tables/{it}") for it in team.names
        ],
        "PUT /plugins/{name}/{version}": [
            Request(f"/plugins/{name}/1", component),
            Request(f"/plugins/{name}/1", b"not a component"),
        ],
        **orders("preview"),
        "POST /datasets/{name}/rollback": each("/rollback?force=true", {"revision": 1}),
        "POST /datasets/{name}/schema/versions/{n}/approve": each("/schema/versions/2/approve"),
        **orders("pause", "run", "resume", "rejects/retry"),
        "POST /datasets/{name}/ddl": each("/ddl", {"statement": "ADD COLUMN note string"})
        + [Request("/datasets/sales_orders/ddl", {"statement": f"ALTER TABLE {name} DROP a"})],
        "POST /datasets/{name}/schema/evolve": each("/schema/evolve", {"columns": columns}),
        "PATCH /datasets/{name}": each("", {"definition": {"batch": {"interval": "300ms"}}})
        + [Request("/datasets/sales_orders?force=true", {"definition": it}) for it in patches],
        "POST /datasets": [
            *(Request("/datasets", {"name": it, "definition": own}) for it in team.names),
            Request("/datasets", {"name": f"{name}_new", "definition": theirs}),
            *(Request("/datasets", {"name": "sales_loot", "definition": it}) for it in loot),
        ],
        "POST /apply": [
            Request("/apply", {"datasets": {f"{name}_new": theirs}}),
            *(Request("/apply", {"datasets": {"sales_loot": own, it: own}}) for it in team.names),
            *(
                Request("/apply", {"datasets": {name: own}, "if_match": {name: tag}})
                for tag in [None, '"1"']
            ),
            *(
                Request("/apply?force=true", {"datasets": {"sales_loot": it}, "dry_run": True})
                for it in loot
            ),
        ],
        "DELETE /datasets/{name}": each(),
    }


def markers(team, text):
    wanted = [team.stem, team.id, OWNER, COLUMN, VALUE, SECRET]
    return [marker for marker in wanted if marker in text.lower()]


def told(response):
    """All that an answer says, without the headers that differ between any two."""
    headers = {k: v for k, v in response.headers.items() if k.lower() != "date"}
    return f"{response.status_code} {headers}\n{response.content.decode(errors='replace')}"


def walk(server, team, user):
    """Yields each route with a request, its answer, and the answer for the team that is not."""
    component = teams.component(server)
    real, made_up = requests_about(team, component), requests_about(NOBODY, component)
    for route in real:
        method = route.split()[0]
        for request, twin in zip(real[route], made_up[route], strict=True):
            answer = server.send(method, *request, role=user)
            yield route, request, answer, server.send(method, *twin, role=user)


def belongings(server):
    """What the team has, as the server's own admin and the disk show it."""
    files = [path for part in ["in", "lake"] for path in (server.folder / part / "hr").rglob("*")]
    listings = {path: server.get(path) for path in ["/datasets", "/plugins", "/audit?limit=1000"]}
    return listings | {path: path.is_file() and path.read_bytes() for path in files}


def is_at_rest(server):
    """Audit entries, notes beside the table and Iceberg metadata all follow a counted commit."""
    before = belongings(server)
    time.sleep(2)
    return belongings(server) == before


@pytest.fixture(scope="module")
def company(tmp_path_factory):
    with prepared(tmp_path_factory.mktemp("company")) as server:
        teams.start(server)
        teams.create_sales(server)
        team = Team(STEM, teams.create_hr(server))
        # The schema versions reach the audit trail, and the metadata the catalog, after the commit.
        for name in ["sales_orders", team.name]:
            path = f"/iceberg/v1/namespaces/default/tables/{name}"
            wait_for(lambda path=path: server.send("GET", path).ok, path)
        wait_for(lambda: "version 2" in str(server.get(f"/audit?dataset={team.name}")), "the block")
        wait_for(lambda: is_at_rest(server), "the work that follows the commits")
        yield server, team


def test_the_walk_has_every_route(company):
    server, team = company
    paths = server.get("/openapi.json")["paths"]
    served = {f"{m.upper()} {path}" for path in paths for m in paths[path] if m in METHODS}
    assert served == set(requests_about(team, b"")), "add each new route to `requests_about`"


@pytest.mark.parametrize("user", ["viewer", "seller"])
def test_another_team_learns_and_changes_nothing(company, user):
    server, team = company
    before, faults = belongings(server), []
    for route, request, answer, twin in walk(server, team, user):
        # What the request itself named may come back, but nothing may tell it from a made-up name.
        text = told(answer).replace(team.stem, NOBODY.stem).replace(team.id, NOBODY.id)
        text = text.replace(team.stem.upper(), NOBODY.stem.upper())
        if found := markers(team, told(twin)):
            faults.append(f"{route}, for a made-up name, shows {found}: {twin.text[:500]}")
        elif route not in LIVE and text != told(twin):
            faults.append(f"{route} {str(request)[:300]}\n{told(answer)}\n{told(twin)}")
        elif answer.status_code >= 500 or answer.ok and not route.startswith("GET"):
            faults.append(f"{route} {str(request)[:300]} is not refused: {told(answer)}")
    assert not faults, "\n\n".join(faults)
    after = belongings(server)
    assert {it: after.get(it) for it in before | after if before.get(it) != after.get(it)} == {}


@pytest.mark.parametrize("user", ["viewer", "seller"])
def test_lists_hold_and_count_only_the_teams_own(company, user):
    server, _ = company
    listed = server.get("/datasets?limit=1", user)
    assert ([it["name"] for it in listed["datasets"]], listed["total"]) == (["sales_orders"], 1)
    plugins = server.get("/plugins", user)["plugins"]
    assert [(it["name"], it["used_by"]) for it in plugins] == [("shared_mask", ["sales_orders"])]
    tables = server.get("/iceberg/v1/namespaces/default/tables", user)["identifiers"]
    assert [it["name"] for it in tables] == ["sales_orders"]
    # The newest entries are the other team's, and must not use up the page.
    [entry] = server.get("/audit?limit=1", user)["entries"]
    assert entry["dataset"] == "sales_orders"
    assert 'dataset="sales_orders"' in server.send("GET", "/metrics", role=user).text
    assert server.get("/health")["status"] == "failing"
    assert server.get("/health", user) == {"status": "ok", "datasets": {"sales_orders": "running"}}


def test_the_refused_definitions_are_sound(company):
    """A mistake in one would be refused for any name, and so prove nothing."""
    server, team = company
    refused = []
    for part in reaching(team):
        wanted = definition("sales/orders", table={"path": "lake/sales/loot"}) | part
        body = {"datasets": {"sales_loot": wanted}, "dry_run": True}
        answer = server.send("POST", "/apply?force=true", body)
        # The server's own admin may be told of a clash, or that a name has no table.
        if not answer.ok and not markers(team, answer.text):
            refused.append((part, answer.text))
    assert refused == []


def test_the_owner_finds_the_markers_by_the_same_walk(company):
    """It ends by deleting the team's datasets, so it is the module's last test."""
    server, team = company
    component, seen, telling = teams.component(server), set(), set()
    for route, requests in requests_about(team, component).items():
        for request in requests:
            answer = server.send(route.split()[0], *request, role=OWNER)
            if answer.ok:
                seen.update(markers(team, told(answer)))
                # The rest answer with counts, with a component, or with nothing.
                is_bare = route.endswith("retry") or route.startswith(("DELETE", "GET /plugins/"))
                if is_bare or markers(team, told(answer)):
                    telling.add(route)
                    break
    assert telling == set(requests_about(team, b"")) - IMPERSONAL
    assert seen == {team.stem, team.id, OWNER, COLUMN, VALUE}
