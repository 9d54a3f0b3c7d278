"""What the keys of a users file grant: roots, secrets, plugins, sources and raw rejects."""

import hashlib
import hmac
import json
import re

import pytest
import teams
from conftest import MASK, POSITIVE, definition, prepared, wait_for
from teams import OWNER, SALES_SECRET, STEM, VALUE, member, register

ONE = [{"amount": 1, "email": VALUE}]
BAD_AMOUNT = "four-and-twenty"
USERS = {
    "bare": {"role": "admin", "datasets": ["sales_*"]},
    "clerk": member("sales", "admin"),
    "neighbour": member("sales", "admin", allow=["in", "lake"]),
    "fenced": {"role": "admin", "allow": ["in/ops", "lake/ops"], "secrets": ["sales_*"]},
    "auditor": {"role": "reader", "raw_rejects": False},
    "picky": {"role": "reader", "datasets": ["*_orders", "sales"]},
    "old_admin": {"role": "admin"},
    "old_reader": {"role": "reader"},
}


@pytest.fixture(scope="module")
def company(tmp_path_factory):
    with prepared(tmp_path_factory.mktemp("company")) as server:
        teams.start(server, **USERS)
        teams.create_sales(server)
        records = [*ONE, {"amount": -1, "email": VALUE}]
        plugins = [teams.hashing(f"hr_{STEM}")]
        teams.create(server, OWNER, f"hr_{STEM}", records, plugins=plugins, expect=POSITIVE)
        source = {"files": "in/sales/bad", "settle": "0s", "types": {"amount": "long"}}
        records = [*ONE, {"amount": BAD_AMOUNT, "email": VALUE}]
        teams.create(server, "clerk", "sales_bad", records, source=source, plugins=[MASK])
        yield server


def trial(server, user, name="sales_trial", **settings):
    """A dry run of a dataset that is within the sales team's roots, but for the settings."""
    wanted = definition("sales/orders", table={"path": "lake/sales/trial"}) | settings
    return server.send("POST", "/apply", {"datasets": {name: wanted}, "dry_run": True}, user)


def assert_refused(response, words):
    assert response.status_code in (403, 422), response.text
    assert words in response.json()["detail"]


def test_a_limited_user_starts_with_no_roots_secrets_or_shared_plugins(company):
    assert trial(company, "clerk").ok
    assert_refused(trial(company, "bare"), "outside")
    assert_refused(trial(company, "clerk", plugins=[teams.hashing("sales_key")]), "sales_key")
    assert_refused(
        trial(company, "clerk", plugins=[MASK | {"use": "shared_mask@1"}]), "shared_mask"
    )
    assert company.send("GET", "/plugins/shared_mask/1", role="clerk").status_code == 404


def test_own_roots_replace_the_servers_also_for_a_user_who_sees_all(company):
    assert company.get(f"/datasets/hr_{STEM}", "fenced")["state"] == "running"
    assert_refused(trial(company, "fenced"), "outside")
    teams.create(company, "fenced", "ops_events", ONE)
    places = definition("ops/events", table={"path": "lake/ops/trial"})
    hashed = {"plugins": [teams.hashing(f"hr_{STEM}")]}
    assert_refused(trial(company, "fenced", **places, **hashed), f"hr_{STEM}")


def test_a_link_out_of_a_teams_root_is_refused(company):
    (company.folder / "in/sales/link").symlink_to(company.folder / f"in/hr/{STEM}")
    assert_refused(trial(company, "seller", source={"files": "in/sales/link"}), "outside")


@pytest.mark.parametrize(
    ("name", "status"),
    [("sales_x", 200), ("sales_", 200), ("sales", 403), ("xsales_x", 403), ("SALES_x", 403)],
)
def test_a_pattern_matches_the_whole_name(company, name, status):
    assert trial(company, "seller", name).status_code == status


def test_a_star_may_lead_and_a_plain_pattern_is_no_prefix(company):
    assert [it["name"] for it in company.get("/datasets", "picky")["datasets"]] == ["sales_orders"]


def test_a_team_uses_its_own_secret(company):
    teams.create(company, "seller", "sales_hashed", ONE, plugins=[teams.hashing("sales_key")])
    digest = hmac.new(SALES_SECRET.encode(), VALUE.encode(), hashlib.sha256).hexdigest()
    assert company.column("sales/hashed", "email") == [digest]


def test_a_shared_plugin_can_be_used_but_not_pushed(company):
    component = teams.component(company)
    assert company.send("GET", "/plugins/shared_mask/1", role="viewer").content == component
    assert company.send("PUT", "/plugins/shared_mask/2", component, "seller").status_code == 403
    assert company.send("PUT", "/plugins/sales_mask/1", component, "seller").status_code == 201
    assert trial(company, "seller", plugins=[MASK | {"use": "sales_mask@1"}]).ok


@pytest.mark.parametrize("kind", ["delta", "sql"])
def test_a_team_builds_on_its_own_tables(company, kind):
    source = {"delta": "sales_orders"} if kind == "delta" else {"sql": "SELECT * FROM sales_orders"}
    table = {"path": f"lake/sales/{kind}", "mode": "append" if kind == "delta" else "replace"}
    wanted = definition("", source=source, table=table)
    assert register(company, "seller", f"sales_{kind}", wanted).status_code == 201
    company.wait_for_count(f"sales_{kind}", "written", 1)


@pytest.mark.parametrize(
    "settings",
    [
        {"source": {"delta": "lake/hr/{}"}},
        {"source": {"delta": "lake/hr/{}_rejects"}},
        {"source": {"files": "lake/hr/{}"}},
        {"source": {"files": "lake/hr/{}/*.parquet"}},
        {
            "source": {"sql": "SELECT * FROM 'lake/hr/{}'"},
            "table": {"path": "lake/sales/trial", "mode": "replace"},
        },
        {"table": {"path": "lake/hr/{}"}},
        {"table": {"path": "lake/hr/{}/inner"}},
        {"table": {"path": "in/hr/{}/inner"}},
        {"rejects": {"path": "lake/hr/{}_rejects"}},
    ],
    ids=json.dumps,
)
def test_under_a_shared_root_another_teams_table_is_refused_and_not_named(company, settings):
    assert trial(company, "neighbour").ok
    response = trial(company, "neighbour", **json.loads(json.dumps(settings).replace("{}", STEM)))
    assert response.status_code in (403, 422), response.text
    assert f"hr_{STEM}" not in response.text


def test_a_wildcard_does_not_lead_into_a_table(company):
    def read(files):
        response = trial(company, "neighbour", source={"files": files}, derive={"one": "1"})
        return response.json()["datasets"][0]["checks"][0]["read"]

    assert read(f"in/*/{STEM}/*.jsonl") == 2
    assert read(f"lake/*/{STEM}/*.parquet") == read("lake/*/*_rejects/*.parquet") == 0


def test_a_refusal_does_not_name_the_other_teams_dataset_that_causes_it(company):
    teams.create(company, "seller", "sales_leads", ONE)
    table = {"path": "lake/hr/leads", "mode": "replace"}
    wanted = definition("", source={"sql": "SELECT amount FROM sales_leads"}, table=table)
    assert register(company, "admin", f"hr_{STEM}_leads", wanted).ok
    response = company.send("DELETE", "/datasets/sales_leads", role="seller")
    assert response.status_code == 409
    assert STEM not in response.text
    assert STEM in company.send("DELETE", "/datasets/sales_leads").text

    circle = {"source": {"files": None, "settle": None, "delta": "lake/hr/leads"}}
    response = company.send("PATCH", "/datasets/sales_leads", {"definition": circle}, "neighbour")
    assert response.status_code in (403, 422)
    assert STEM not in response.text


def test_a_rollback_is_held_to_the_rights_of_who_asks(company):
    teams.create(company, "admin", "sales_back", ONE, plugins=[teams.hashing(f"hr_{STEM}")])
    company.call("PATCH", "/datasets/sales_back", {"definition": {"plugins": [MASK]}})
    assert_refused(company.send("POST", "/datasets/sales_back/rollback", {}, "seller"), "secret")
    assert company.call("POST", "/datasets/sales_back/rollback", {})["revision"] == 3


@pytest.mark.parametrize("user", ["clerk", "auditor"])
def test_without_raw_rejects_no_value_is_shown_or_found(company, user):
    def rejects(user, search=""):
        return company.get(f"/datasets/sales_bad/rejects?search={search}", user)

    [raw], [shown] = rejects("viewer")["rejects"], rejects(user)["rejects"]
    assert VALUE in raw["payload"] and BAD_AMOUNT in raw["reason"]
    assert shown == raw | {"payload": None, "payload_base64": None, "reason": shown["reason"]}
    assert "(withheld)" in shown["reason"] and "amount" in shown["reason"]
    for search in ["lovelace", "twenty"]:
        assert (rejects("viewer", search)["total"], rejects(user, search)["total"]) == (1, 0)
    assert rejects(user, "amount")["total"] == 1
    for route in ["", "/status", "/metrics", "/history", "/schema/versions", "/rejects"]:
        text = json.dumps(company.get(f"/datasets/sales_bad{route}", user))
        assert VALUE not in text and BAD_AMOUNT not in text, route


def test_without_raw_rejects_no_stage_shows_a_value(company):
    odd = 'o\'dd `x` "y" (z)\nrest'
    good = {"typed": 1, "cast": "1", "derived": "1", "checked": "1", "inner": {"a": 1}}
    records = [good, *(good | {key: f"hush {odd} hush"} for key in good), "hush"]
    records += [good | {"typed": 77665544.5}, good | {"inner": {"a": {"hush": 77665544}}}]
    types = {"typed": "long", "inner": "struct<a:long>"}
    teams.create(
        company,
        "clerk",
        "sales_stages",
        records,
        source={"files": "in/sales/stages", "settle": "0s", "types": types},
        plugins=[{"use": "builtin:cast", "config": {"types": {"cast": "long"}}}],
        derive={"number": "CAST(derived AS INT)"},
        expect=[{"name": "small", "check": "CAST(checked AS INT) < 5"}],
    )
    shown = company.get("/datasets/sales_stages/rejects", "clerk")
    assert shown["total"] == len(records) - 1
    reasons = [reject["reason"] for reject in shown["rejects"]]
    assert [reason for reason in reasons if re.search("hush|o'dd|rest|77665544", reason)] == []


def test_without_raw_rejects_an_admin_has_no_other_way_to_them(company):
    assert VALUE in company.send("POST", "/datasets/sales_bad/preview", role="seller").text
    assert company.send("POST", "/datasets/sales_bad/preview", role="clerk").status_code == 403
    retried = company.send("POST", "/datasets/sales_bad/rejects/retry", role="clerk")
    assert retried.ok and BAD_AMOUNT not in retried.text

    typed = {"files": "in/sales/bad", "types": {"amount": "long"}}
    for source in [typed, typed | {"types": {"email": "long"}}]:
        checked = {"source": source, "plugins": [MASK]}
        raw, text = (trial(company, user, **checked).text for user in ["seller", "clerk"])
        assert BAD_AMOUNT in raw or VALUE in raw
        assert "(withheld)" in text and BAD_AMOUNT not in text and VALUE not in text

    rejects = "lake/sales/bad_rejects"
    assert trial(company, "seller", source={"delta": rejects}).ok
    replaced = {"path": "lake/sales/trial", "mode": "replace"}
    for settings in [
        {"source": {"delta": rejects}},
        {"source": {"files": f"{rejects}/*.parquet"}},
        {"source": {"sql": f"SELECT payload FROM '{rejects}'"}, "table": replaced},
        {"source": {"sql": "SELECT payload FROM sales_bad_rejects"}, "table": replaced},
    ]:
        assert trial(company, "clerk", **settings).status_code in (403, 422), settings


def test_without_raw_rejects_the_error_of_a_stopped_dataset_has_no_value(company):
    rule = [{"name": "small", "check": "CAST(amount AS INT) < 5", "else": "block"}]
    teams.create(company, "clerk", "sales_stop", [{"amount": "1"}], expect=rule)
    company.land("sales/stop", [{"amount": BAD_AMOUNT}, {"amount": "987654"}])
    company.wait_for_state("sales_stop", "blocked")
    for path in ["", "/status", "/metrics", "/rejects", "/schema/versions"]:
        text = company.send("GET", f"/datasets/sales_stop{path}", role="clerk").text
        assert BAD_AMOUNT not in text and "987654" not in text, path
    assert "small" in company.get("/datasets/sales_stop", "clerk")["error"]


def test_users_without_the_new_keys_keep_every_right(company):
    for path in ["/datasets/sales_orders", "/plugins", "/audit", f"/datasets/hr_{STEM}/rejects"]:
        assert company.get(path, "old_reader") == company.get(path)
    assert (
        VALUE in company.get(f"/datasets/hr_{STEM}/rejects", "old_reader")["rejects"][0]["payload"]
    )
    assert f"hr_{STEM}" in company.get("/health", "old_reader")["datasets"]
    assert trial(company, "old_reader").status_code == 403
    assert VALUE in company.send("POST", f"/datasets/hr_{STEM}/preview", role="old_admin").text
    plugins = [teams.hashing(f"hr_{STEM}", "shared_mask@1")]
    assert trial(company, "old_admin", "any", source={"delta": f"hr_{STEM}"}, plugins=plugins).ok
    outside = {"files": str(company.folder.parent / "elsewhere")}
    assert_refused(trial(company, "old_admin", source=outside), "outside")


def test_a_dataset_runs_with_the_rights_that_its_user_has_now(unstarted):
    server = unstarted
    server.write_users(seller=member("sales", "admin"))
    server.start()
    teams.create(server, "seller", "sales_orders", ONE)

    server.write_users(seller=member("sales", "admin", allow=["lake/sales"]))
    server.restart()
    error = wait_for(lambda: server.get("/datasets/sales_orders")["error"], "the refusal")
    assert "outside" in error

    server.land("sales/orders", ONE)
    server.write_users(successor=member("sales", "admin", allow=["lake/sales"]))
    server.restart()
    server.wait_for_count("sales_orders", "written", 1)


@pytest.mark.parametrize(
    "rights", [{"dataset": ["a"]}, {"datasets": {"a": 1}}, {"raw_rejects": "a"}]
)
def test_a_mistake_in_the_users_file_stops_the_server(unstarted, rights):
    unstarted.write_users(seller={"role": "admin", **rights})
    result = unstarted.command("serve", "--listen", "127.0.0.1:0", *unstarted.arguments)
    assert result.returncode == 2
    assert "users.yaml" in result.stderr


@pytest.mark.parametrize("empty", [[], None])
def test_an_empty_key_grants_nothing(unstarted, empty):
    unstarted.write_users(**{key: {"role": "admin", key: empty} for key in ["datasets", "allow"]})
    unstarted.start()
    unstarted.create("orders", ONE)
    assert unstarted.get("/datasets", "datasets")["datasets"] == []
    assert_refused(register(unstarted, "allow", "copy", definition("copy")), "outside")
