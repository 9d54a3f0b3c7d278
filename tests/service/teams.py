"""Two teams on one server: `hr`, whose every name holds STEM, and `sales`, which must not see it."""

from conftest import FROZEN, MASK, POSITIVE, definition, wait_for

STEM = "quartz"
OWNER = "hilda"
COLUMN = "salary_band"
VALUE = "ada.lovelace@hr.example"
SECRET = "the-pepper-of-the-hr-team"
SALES_SECRET = "the-pepper-of-the-sales-team"


def member(team, role, **rights):
    own = {"datasets": [f"{team}_*"], "allow": [f"in/{team}", f"lake/{team}"]}
    return {"role": role, **own, **rights}


USERS = {
    OWNER: member("hr", "admin", secrets=["hr_*"], plugins=["shared_*"], raw_rejects=True),
    # Every right that a limited user can have, so that only the team's border stands in the way.
    "seller": member("sales", "admin", secrets=["sales_*"], plugins=["shared_*"], raw_rejects=True),
    "viewer": member("sales", "reader", plugins=["shared_*"], raw_rejects=True),
}


def start(server, **more_users):
    server.write_users(**USERS, **more_users)
    server.environment[f"ALLUVIUM_SECRET_HR_{STEM.upper()}"] = SECRET
    server.environment["ALLUVIUM_SECRET_SALES_KEY"] = SALES_SECRET
    server.output("plugin", "pull", "builtin:mask", "--output", "mask.wasm")
    server.start()
    server.call("PUT", "/plugins/shared_mask/1", component(server))


def component(server):
    return (server.folder / "mask.wasm").read_bytes()


def register(server, user, name, wanted, query=""):
    return server.send("POST", f"/datasets{query}", {"name": name, "definition": wanted}, user)


def create(server, user, name, records, **settings):
    """Registers TEAM_NAME as the user, from `in/TEAM/NAME`, and waits for its records."""
    place = name.replace("_", "/", 1)
    server.land(place, records)
    response = register(server, user, name, definition(place, **settings))
    assert response.status_code == 201, response.text
    server.wait_for_count(name, "read", len(records))
    server.wait_for_rejects(name)
    return response.json()


def hashing(secret, use="builtin:mask"):
    config = {"column": "email", "mode": "hash", "key": f"${{secret:{secret}}}"}
    return {"use": use, "config": config}


def create_hr(server):
    """Gives the team something for each route to tell, and returns its main dataset's id."""
    name, plugin = f"hr_{STEM}", f"hr_{STEM}@1"
    server.call("PUT", f"/plugins/hr_{STEM}/1", component(server), OWNER)
    records = [{"amount": n, "email": VALUE, COLUMN: "B", "kind": "staff"} for n in [1, -1]]
    made = create(
        server,
        OWNER,
        name,
        records,
        plugins=[hashing(name, plugin), MASK | {"use": "shared_mask@1"}],
        table={"path": f"lake/hr/{STEM}", "iceberg": True},
        expect=POSITIVE,
        schema=FROZEN,
    )
    slower = {"definition": {"batch": {"interval": "200ms"}}}
    server.call("PATCH", f"/datasets/{name}", slower, OWNER)
    # Otherwise the block below could come first, and be met again by the new revision.
    wait_for(lambda: f"{name}: revision 2 takes over" in server.log.read_text(), "the revision")

    routed = {"path": f"lake/hr/{STEM}_routed/{{kind}}", "route_by": "kind"}
    create(server, OWNER, f"{name}_routed", records, table=routed)
    server.land(f"hr/{STEM}_each/one", records)
    template = definition(f"hr/{STEM}_each/{{table}}")
    assert register(server, OWNER, f"{name}_{{table}}", template).ok
    create(server, OWNER, f"{name}_gone", records)
    assert server.send("DELETE", f"/datasets/{name}_gone", role=OWNER).ok

    server.land(f"hr/{STEM}", [records[0] | {"amount": 1.5}])
    server.wait_for_state(name, "blocked")
    wait_for(lambda: server.members(f"{name}_routed"), "the routed table")
    for table in [f"{name}_routed.staff", f"{name}_one"]:
        server.wait_for_count(table, "written", 2)
    return made["id"]


def create_sales(server):
    records = [{"amount": 1, "email": "buyer@shop.example"}]
    table = {"path": "lake/sales/orders", "iceberg": True}
    plugins = [MASK | {"use": "shared_mask@1"}]
    create(server, "seller", "sales_orders", records, table=table, plugins=plugins)
