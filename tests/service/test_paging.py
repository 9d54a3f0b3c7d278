"""Pages of the lists of datasets and of rejects."""

from conftest import POSITIVE, definition


def test_pages_of_datasets_are_in_order_of_name(server):
    names = [f"set{n:03}" for n in range(7)]
    for name in names:
        server.land(name, [{"amount": 1}])
    server.call("POST", "/apply", {"datasets": {it: definition(it) for it in reversed(names)}})
    for query, wanted in [
        ("", names),
        ("?limit=3", names[:3]),
        ("?limit=3&offset=3", names[3:6]),
        ("?limit=3&offset=6", names[6:]),
        ("?offset=5", names[5:]),
        ("?limit=0", []),
        ("?offset=4294967295", []),
    ]:
        page = server.get(f"/datasets{query}")
        assert ([it["name"] for it in page["datasets"]], page["total"]) == (wanted, 7), query
    for query in ["limit=-1", "offset=x"]:
        assert server.send("GET", f"/datasets?{query}").status_code == 400


def test_pages_of_rejects_hold_each_once_newest_first(server):
    def amounts(query):
        page = server.get(f"/datasets/orders/rejects?{query}")
        return page["total"], [int(it["payload"].strip('{"amount: }')) for it in page["rejects"]]

    server.create("orders", [{"amount": 1}], expect=POSITIVE)
    for commit in range(3):
        rejected = range(10 * commit, 10 * commit + 10)
        server.land("orders", [{"amount": 1}, *({"amount": -n} for n in rejected)])
        server.wait_for_count("orders", "rejected", rejected.stop)
    server.wait_for_rejects("orders")
    newest_first = list(range(-29, 1))
    for offset in range(0, 42, 7):
        assert amounts(f"limit=7&offset={offset}") == (30, newest_first[offset : offset + 7])
    assert amounts("search=: -2&limit=4&offset=8") == (11, [-21, -20, -2])
