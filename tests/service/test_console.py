"""The console as the binary serves it, in headless Chromium."""

import functools
import http.server
import re
import shutil
import threading

import pytest
import teams
from conftest import FROZEN, MASK, PATIENCE_SECONDS, POSITIVE, wait_for
from playwright.sync_api import expect, sync_playwright

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script><b>bold</b>"

expect.set_options(timeout=PATIENCE_SECONDS * 1000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need chromium on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser, server):
    """Opens the console. The test fails on any browser error or request to another origin."""
    contexts, faults = [], []

    def visit(route, role="admin", expected_error=None):
        def on_message(message):
            # Chromium reports violations of the content security policy as errors too.
            if message.type == "error" and not (expected_error and expected_error in message.text):
                faults.append(message.text)

        def on_request(request):
            if not request.url.startswith(f"{server.url}/"):
                faults.append(f"a request to {request.url}")

        login = {"username": "anyone", "password": server.tokens[role]} if server.tokens else None
        contexts.append(browser.new_context(http_credentials=login))
        contexts[-1].set_default_timeout(PATIENCE_SECONDS * 1000)
        page = contexts[-1].new_page()
        page.on("console", on_message)
        page.on("request", on_request)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(f"{server.url}/#/{route}")
        expect(page.get_by_role("heading", level=1)).to_be_visible()
        return page

    yield visit
    for context in contexts:
        context.close()
    assert faults == []


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def state(page):
    return page.locator(".heading .badge")


def create_blocked(server, stored=10):
    server.create("orders", [{"amount": stored}], schema=FROZEN)
    server.land("orders", [{"amount": 1.5}])
    server.wait_for_state("orders", "blocked")


def confirm(page, name):
    button(page, name).first.click()
    button(page.get_by_role("dialog"), name).click()


def test_every_page_shows_a_dataset(server, visit):
    page = visit("")
    main = page.get_by_role("main")
    expect(main).to_contain_text(f"alluvium apply --server {server.url}/")

    server.create("orders", [{"email": "a@example.com"}] * 1234, plugins=[MASK])
    expect(main.get_by_role("row").last).to_contain_text("in/orders→mask→lake/orders")
    follow(page, "orders")
    expect(main.locator(".flow")).to_contain_text("1,234 written")
    expect(main.get_by_role("group", name="Time per plugin")).to_contain_text("mask")
    expect(main.locator(".chart .line").first).to_have_attribute("d", re.compile(r"^M[\d.,]+L"))
    for link, text in [
        ("Schema", "emailstring"),
        ("Rejects", "No rejects"),
        ("Commits", re.compile(r"1,234.*mask \S+ [0-9a-f]{7}")),
        ("Revisions", "Revision 1"),
        ("Plugins", "alluvium plugin build"),
        ("Audit trail", re.compile("admin.*orders")),
    ]:
        follow(page, link)
        expect(main).to_contain_text(text)


def test_a_chart_is_read_and_left_by_keyboard(server, visit):
    server.create("orders", [{"amount": 1}])
    page = visit("")
    follow(page, "orders")
    chart = page.get_by_role("img", name="Throughput")
    expect(chart.locator("circle")).to_be_visible()
    chart.press("Home")
    expect(chart.locator(".cursor")).to_have_count(1)
    page.go_back()
    expect(page.get_by_role("heading", name="Datasets")).to_be_focused()


def test_markup_in_data_stays_text(server, visit):
    column = "<b>name</b><script>1</script>"
    source = {"files": "in/orders", "settle": "0s", "types": {"amount": "long"}}
    server.create("orders", [{"amount": 1, column: 1}, {"amount": MARKUP}], source=source)
    server.land("orders", [{"amount": 2, column: MARKUP}])
    server.wait_for_state("orders", "blocked")

    def expect_text(selector, text):
        expect(page.locator(selector).first).to_contain_text(text)
        assert page.locator("main").locator("img, script, b").count() == 0

    page = visit("")
    expect_text(".excerpt", column)
    follow(page, "orders")
    expect_text(".callout pre", column)
    expect_text(".callout .changes", column)
    follow(page, "Schema")
    expect_text("[aria-label=Columns]", column)
    follow(page, "Rejects")
    page.locator(".reject summary").click()
    expect_text(".reject .reason", "<img src=x")
    expect_text(".reject pre", MARKUP)


def test_approving_unblocks_a_dataset(server, visit):
    create_blocked(server)
    page = visit("datasets/orders/schema")
    expect(state(page)).to_have_text("blocked")
    proposal = page.get_by_role("region", name="Proposed schema change")
    expect(proposal.locator("del")).to_have_text("long")
    expect(proposal.locator("ins")).to_have_text("double")

    button(page, "Approve").click()
    expect(page.get_by_role("dialog")).to_contain_text("rewrites every data file")
    page.keyboard.press("Escape")
    expect(button(page, "Approve")).to_be_focused()
    assert server.get("/datasets/orders/schema/versions")["versions"][-1]["status"] == "BLOCKED"

    confirm(page, "Approve")
    expect(state(page)).to_have_text("running")
    expect(proposal).to_have_count(0)
    expect(page.get_by_role("group", name="Columns").first).to_contain_text("amountdouble")
    server.wait_for_count("orders", "written", 2)


def test_an_approval_that_fails_says_why(server, visit):
    create_blocked(server, stored=2**53 + 1)
    page = visit("datasets/orders")
    confirm(page, "Approve")
    expect(page.get_by_role("main")).to_contain_text("BLOCKED again")
    expect(button(page, "Approve")).to_be_enabled()


def test_a_change_of_keys_is_not_offered_for_approval(server, visit):
    server.create("orders", [{"id": 1}])
    keyed = {"definition": {"table": {"mode": "upsert", "keys": ["id"]}}}
    server.call("PATCH", "/datasets/orders?force=true", keyed)
    # Until then, the old revision would take the file.
    wait_for(lambda: server.get("/datasets/orders/metrics")["revision"] == 2, "the new revision")
    server.land("orders", [{"id": 2}])
    proposal = visit("datasets/orders").get_by_role("region", name="Proposed schema change")
    expect(proposal).to_contain_text("cannot be approved")
    expect(proposal.get_by_role("button")).to_have_count(0)


def test_pause_run_once_and_resume(server, visit):
    server.create("orders", [{"amount": 1}])
    page = visit("datasets/orders")
    button(page, "Pause").press("Enter")
    expect(state(page)).to_have_text("paused")
    expect(button(page, "Resume")).to_be_focused()

    server.land("orders", [{"amount": 2}])
    button(page, "Run once").click()
    expect(page.locator(".flow")).to_contain_text("2 written")
    assert server.get("/datasets/orders")["paused"]

    button(page, "Resume").click()
    expect(state(page)).to_have_text("running")
    assert not server.get("/datasets/orders")["paused"]


def test_rolling_back(server, visit):
    server.create("orders", [{"amount": 1}])
    server.call("PATCH", "/datasets/orders", {"definition": {"batch": {"interval": "200ms"}}})
    page = visit("datasets/orders/revisions")
    newest = page.get_by_role("article").first
    expect(newest.locator("ins")).to_contain_text("200ms")
    confirm(page, "Roll back")
    expect(newest).to_contain_text("Revision 3")
    expect(newest.locator("del")).to_contain_text("200ms")
    assert server.get("/datasets/orders")["definition"]["batch"] == {"interval": "100ms"}


def test_a_refusal_is_shown_in_the_servers_words(server, visit):
    server.create("orders", [{"amount": 1}], derive={"total": "amount"})
    # Revision 2 would change the column's type, so there is no going back to it.
    for total in ["amount * 1.5", "amount * 2"]:
        change = {"definition": {"derive": {"total": total}}}
        server.call("PATCH", "/datasets/orders?force=true", change)
    page = visit("datasets/orders/revisions", expected_error="409")
    with page.expect_response("**/rollback") as refusal:
        confirm(page, "Roll back")
    assert refusal.value.status == 409
    expect(page.get_by_role("alert")).to_contain_text(refusal.value.json()["detail"])


def test_a_reader_has_no_enabled_action(server, visit):
    create_blocked(server)
    server.call("PATCH", "/datasets/orders", {"definition": {"batch": {"interval": "200ms"}}})
    page = visit("datasets/orders/revisions", role="reader")
    buttons = page.get_by_role("main").get_by_role("button")
    expect(buttons).to_have_text(["Retry now", "Pause", "Approve", "Roll back"])
    assert not any(each.is_enabled() for each in buttons.all())


def test_rejects_are_paged_and_searched(server, visit):
    records = [{"amount": -number, "note": f"note {number}."} for number in range(-1, 30)]
    server.create("orders", records, expect=POSITIVE)
    page = visit("datasets/orders/rejects")
    rows = page.locator(".reject")
    expect(rows).to_have_count(25)
    button(page, "Older").click()
    expect(rows).to_have_count(5)
    expect(button(page, "Older")).to_be_disabled()

    page.get_by_role("searchbox").fill("note 17.")
    expect(rows).to_have_count(1)
    expect(rows).to_contain_text("note 17.")
    expect(page.get_by_role("searchbox")).to_be_focused()


def test_polling_leaves_the_reader_in_place(server, visit):
    server.create("orders", [{"amount": -number} for number in range(-1, 25)], expect=POSITIVE)
    page = visit("datasets/orders/rejects")
    last = page.locator(".reject").last
    last.locator("summary").click()
    payload = last.locator("pre")
    payload.focus()
    payload.select_text()
    place = "[scrollY, getSelection().toString()]"
    before = page.evaluate(place)
    assert all(before)

    server.land("orders", [{"amount": -100}, {"amount": 100}])
    expect(page.get_by_role("main")).to_contain_text("1 more since this was loaded")
    expect(payload).to_be_focused()
    assert page.evaluate(place) == before

    button(page, "Refresh").click()
    expect(page.locator(".reject").first).to_contain_text("-100")


def test_a_template_leads_to_its_tables(server, visit):
    server.land("users", [{"nickname": "a"}])
    server.land("items", [{"price": 1}])
    definition = {
        "source": {"files": "in/{table}", "settle": "0s"},
        "table": {"path": "lake/{table}"},
        "batch": {"interval": "100ms"},
    }
    server.call("POST", "/datasets", {"name": "shop", "definition": definition})
    page = visit("datasets/shop")
    page.get_by_role("link", name="users").click()
    follow(page, "Schema")
    expect(page.get_by_role("main")).to_contain_text("nickname")
    button(page, "Pause all tables").click()
    server.wait_for_state("shop", "paused")


def pick(page, group, name):
    choice = page.get_by_role("group", name=group).get_by_role("button", name=name)
    choice.click()
    expect(choice).to_have_attribute("aria-pressed", "true")


def previews_asked(page):
    urls = page.evaluate("performance.getEntriesByType('resource').map(it => it.name)")
    return sum("/orders/preview" in url for url in urls)


def wait_for_polls(page):
    for _ in range(2):
        page.wait_for_event("response", lambda response: response.url.endswith("/datasets"))


def test_a_preview_shows_what_each_step_does(server, visit):
    records = [{"amount": n, "email": f"{n}@example.com", "note": "x"} for n in [1, -2, 3, 4]]
    steps = {"derive": {"twice": "amount * 2"}, "filter": "amount <> 3", "drop": ["note", "nope"]}
    server.create("orders", records, plugins=[MASK], expect=POSITIVE, **steps)
    page = visit("datasets/orders/preview")
    main, rows = page.get_by_role("main"), page.get_by_role("group", name="Rows")
    expect(page.get_by_role("group", name="Step").get_by_role("button")).to_have_text(
        ["source", "mask", "derive", "filter", "drop", "as written"]
    )
    expect(main).to_contain_text("Verdictfits")
    expect(main).to_contain_text("4 read, 2 to write, 1 filtered, 1 rejected")
    expect(page.get_by_role("list", name="Rejects")).to_contain_text("line 2 (expect:positive)")
    expect(page.get_by_role("list", name="Warnings")).to_contain_text("`nope`")
    expect(rows.locator("td")).to_have_text(["1", "***", "2", "4", "***", "8"])

    for step, marked, count in [
        ("source", [], 4),
        ("mask", ["email changedstring"], 4),
        ("derive", ["twice addedlong"], 4),
        # The rows move up, which changes no column.
        ("filter", [], 3),
        ("drop", [], 3),
    ]:
        pick(page, "Step", step)
        expect(rows.locator("th:has(.badge)")).to_have_text(marked)
        expect(rows.locator("tbody tr")).to_have_count(count)
        assert ("1@example.com" in rows.inner_text()) == (step == "source")
    expect(main).to_contain_text("Removed by this step: note")


def test_a_preview_is_made_again_only_when_asked_or_outdated(server, visit):
    server.create("orders", [{"amount": 1}])
    server.call("POST", "/datasets/orders/pause")
    server.wait_for_state("orders", "paused")
    page = visit("datasets/orders/preview")
    cells = page.get_by_role("group", name="Rows").locator("td")
    pick(page, "Step", "source")
    server.land("orders", [{"amount": 2}])
    wait_for_polls(page)
    expect(cells).to_have_text(["1"])
    assert previews_asked(page) == 1

    button(page, "Refresh").click()
    expect(cells).to_have_text(["2"])
    server.call("PATCH", "/datasets/orders", {"definition": {"derive": {"twice": "amount * 2"}}})
    pick(page, "Step", "derive")
    expect(cells).to_have_text(["2", "4"])
    assert previews_asked(page) == 3


def test_a_preview_shows_values_as_text_and_scrolls(server, visit):
    column = "<b>name</b>"
    wide = {f"column_{number}": number for number in range(40)}
    values = [MARKUP, "NULL", "null", None]
    server.create("orders", [{column: value, "2024": 1, **wide} for value in values])
    page = visit("datasets/orders/preview")
    rows = page.get_by_role("group", name="Rows")
    expect(rows.locator("th").first).to_have_text(f"{column}string")
    expect(rows.locator("td:first-child .value")).to_have_text(values[:3])
    expect(rows.locator(".null")).to_have_count(1)
    expect(rows.locator(".null")).to_have_css("border-style", "dashed")
    assert page.locator("main").locator("img, script, b").count() == 0
    overflows = "it => it.scrollWidth > it.clientWidth"
    assert rows.evaluate(overflows)
    assert not page.locator("html").evaluate(overflows)


def test_a_preview_tells_why_a_run_would_stop(server, visit):
    create_blocked(server)
    page = visit("datasets/orders/preview")
    expect(page.get_by_role("main")).to_contain_text("Verdictbreaking")
    error = server.call("POST", "/datasets/orders/preview")["error"]
    expect(page.get_by_role("alert")).to_contain_text(error)
    expect(page.get_by_role("group", name="Rows").locator("td")).to_have_text(["1.5"])


def test_a_reader_can_neither_preview_nor_retry(server, visit):
    server.create("orders", [{"amount": 1}, {"amount": -1}], expect=POSITIVE)
    page = visit("datasets/orders/preview", role="reader")
    expect(page.get_by_role("main")).to_contain_text("Only an admin can see a preview")
    follow(page, "Rejects")
    expect(button(page, "Retry")).to_be_disabled()
    assert previews_asked(page) == 0


def test_a_limited_user_sees_one_team_and_no_raw_values(server, visit):
    server.write_users(clerk=teams.member("sales", "admin"))
    server.restart()
    records = [{"amount": n, "email": teams.VALUE} for n in [1, -1]]
    teams.create(server, "admin", f"hr_{teams.STEM}", records)
    teams.create(server, "clerk", "sales_orders", records, plugins=[MASK], expect=POSITIVE)
    page = visit("", role="clerk", expected_error="403")
    main = page.get_by_role("main")
    expect(main).to_contain_text("of 1 dataset")
    for link, text in [
        ("sales_orders", "1 written"),
        ("Rejects", "withheld from you"),
        ("Preview", "raw_rejects"),
        ("Audit trail", "sales_orders"),
    ]:
        follow(page, link)
        expect(main).to_contain_text(text)
        assert teams.STEM not in page.content() and teams.VALUE not in page.content()
    page.goto(f"{server.url}/#/datasets/hr_{teams.STEM}")
    expect(main).to_contain_text("No such dataset")


def test_retrying_rejects(server, visit):
    server.create("orders", [{"amount": n} for n in [1, -1, -20]], expect=POSITIVE)
    page = visit("datasets/orders/rejects")
    button(page, "Retry").click()
    button(page.get_by_role("dialog"), "Cancel").click()
    assert server.get("/datasets/orders/metrics")["records"]["read"] == 3

    confirm(page, "Retry")
    expect(page.get_by_role("alert")).to_contain_text("every record was rejected (2 of 2)")

    milder = [{"name": "small", "check": "amount > -10"}]
    server.call("PATCH", "/datasets/orders", {"definition": {"expect": milder}})
    confirm(page, "Retry")
    expect(page.get_by_role("status")).to_contain_text("2 read, 1 written, 0 filtered, 1 rejected")
    expect(page.locator(".reject .chip")).to_have_text(["expect:small"])


def test_a_routed_dataset_is_shown_with_its_tables(server, visit):
    records = [{"kind": "sale", "amount": 1}, {"kind": "view", "page": "home"}, {"kind": None}]
    server.create_routed("events", records, schema=FROZEN)
    page = visit("")
    main = page.get_by_role("main")
    expect(main.locator("a.name")).to_have_text(["events", "events.sale", "events.view"])
    expect(main.locator(".flow-line")).to_have_text("in/events→route by kind→lake/events/{kind}")
    expect(main.locator(".figures")).to_contain_text("Written2rows")

    follow(page, "events")
    expect(main.locator(".tabs a")).to_have_text(
        ["Tables", "Activity", "Preview", "Rejects", "Commits", "Revisions"]
    )
    expect(main.locator(".flow")).to_contain_text(re.compile("Route bykind2 routed.*2 tables"))
    for link, text in [("Activity", "Routed2"), ("Rejects", "has no table"), ("Commits", "WRITE")]:
        follow(page, link)
        expect(main).to_contain_text(text)
    follow(page, "Preview")
    pick(page, "Table", "events.view")
    expect(page.get_by_role("group", name="Rows").locator("td")).to_have_text(["view", "home"])

    server.land("events", [{"kind": "sale", "amount": 1.5}])
    follow(page, "Tables")
    expect(main.get_by_role("row").filter(has_text="events.sale")).to_contain_text("blocked")
    follow(page, "events.sale")
    expect(main.locator(".flow")).to_contain_text("lake/events/sale")
    confirm(page, "Approve")
    expect(state(page)).to_have_text("running")
    expect(main.locator(".flow")).to_contain_text("2 written")
    follow(page, "Preview")
    follow(page, "Try a sample of events")
    expect(page.get_by_role("button", name="events.sale")).to_have_attribute("aria-pressed", "true")


@pytest.mark.parametrize(
    ("setting", "shown"),
    [({"delete_missing": True}, "delete missing"), ({"update": "present"}, "update present")],
)
def test_the_flow_shows_every_step_and_the_mode(server, visit, setting, shown):
    table = {"path": "lake/orders", "mode": "upsert", "keys": ["id"], **setting}
    steps = {"filter": "id > 0", "select": ["id", "user"], "drop": "user.email"}
    server.create("orders", [{"id": 1, "user": {"age": 1, "email": "a"}}], table=table, **steps)
    flow = visit("datasets/orders").locator(".flow")
    expect(flow.locator(".kind")).to_have_text(
        ["Files", "Filter", "Select", "Drop", f"Table · upsert · {shown}"]
    )
    expect(flow.locator(".name")).to_have_text(
        ["in/orders", "id > 0", "id, user", "user.email", "lake/orders"]
    )


def test_duplicates_and_reloads_are_told(server, visit):
    table = {"path": "lake/orders", "mode": "insert", "keys": ["id"]}
    server.create("orders", [{"id": 1}, {"id": 1}, {"id": 2}], table=table)
    reload = server.command("reload", "orders")
    assert reload.returncode == 0, reload.stderr
    page = visit("datasets/orders")
    expect(page.locator(".flow")).to_contain_text(re.compile("insert.*1 duplicate left out"))
    expect(page.locator(".figures")).to_contain_text("2 inserted, 1 duplicate left out")
    follow(page, "Commits")
    commits = page.get_by_role("group", name="Commits").locator("tbody tr")
    expect(commits).to_contain_text(["reloaded–2–", "2 inserted, 1 duplicate left out"])


def test_a_lost_connection_is_told_until_it_is_back(server, visit):
    page = visit("", expected_error="net::ERR_")
    server.stop()
    expect(page.get_by_role("alert")).to_contain_text("Connection lost")
    server.start()
    expect(page.get_by_role("alert")).to_have_count(0)


@pytest.fixture
def other_site(tmp_path_factory):
    """Serves an empty folder on another port, and gives its URL."""
    handler = functools.partial(
        http.server.SimpleHTTPRequestHandler, directory=tmp_path_factory.mktemp("site")
    )
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever).start()
        yield f"http://127.0.0.1:{site.server_port}/"
        site.shutdown()


@pytest.mark.parametrize("server", ["open", "tokens"], indirect=True)
def test_another_site_cannot_pause_a_dataset(server, visit, other_site):
    server.create("orders", [{"amount": 1}])
    console = visit("datasets/orders")
    # In the same context, so the browser would lend it the admin's login.
    page = console.context.new_page()
    page.goto(other_site)
    pause = f"{server.url}/datasets/orders/pause"
    page.evaluate(
        """url => Promise.allSettled([
            { mode: "no-cors" },
            { headers: { "Content-Type": "application/json" }, body: "{}" },
        ].map(options => fetch(url, { method: "POST", credentials: "include", ...options })))""",
        pause,
    )
    page.set_content(f'<form method="post" action="{pause}"><button>Send</button></form>')
    with page.expect_response(pause) as refusal:
        button(page, "Send").click()
    assert refusal.value.status == 403
    assert not server.get("/datasets/orders")["paused"]

    button(console, "Pause").click()
    server.wait_for_state("orders", "paused")
