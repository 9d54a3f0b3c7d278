"""How the schema registry is reached, and how a message names its schema."""

import ssl

import pytest
from protos import compiled
from registry import FRAMINGS, Registry
from web import serving

TOKEN = "made-up-registry-token"
IN_HEADERS = [framing for framing in FRAMINGS if "header" in framing]


def record(**types):
    fields = [{"name": name, "type": of} for name, of in types.items()]
    return {"type": "record", "name": "Event", "fields": fields}


def test_a_bearer_token_is_sent_and_a_wrong_one_rejects_no_message(dataset, registry):
    dataset.send(registry.writer(record(id="long"))({"id": 1}))
    registry.token = TOKEN
    dataset.define({"schema_registry": {"url": registry.url, "token": f"not-{TOKEN}"}})
    said = dataset.call("run", exits=1).stderr
    assert "401" in said
    assert TOKEN not in said
    dataset.environment["REGISTRY_TOKEN"] = TOKEN
    dataset.define({"schema_registry": {"url": registry.url, "token": "${REGISTRY_TOKEN}"}})
    assert dataset.load() == [{"id": 1}]


def test_a_client_certificate_is_shown_to_a_registry_that_demands_one(dataset, certificates):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificates.ca)
    tls.load_cert_chain(certificates.both)
    tls.verify_mode = ssl.CERT_REQUIRED
    with serving(Registry(), tls) as registry:
        registry.client_settings = {
            "ssl.ca.location": certificates.ca,
            "ssl.certificate.location": certificates.certificate,
            "ssl.key.location": certificates.key,
        }
        write = registry.writer(record(id="long"))
        trust, own = {"ca": certificates.ca}, {"certificate": certificates.both}
        apart = {"certificate": certificates.certificate, "key": certificates.key}
        dataset.send(write({"id": 1}))
        for lacking in [trust, own]:
            dataset.define({"schema_registry": {"url": registry.url} | lacking})
            assert registry.url in dataset.call("run", exits=1).stderr
        assert registry.reads == []

        dataset.define({"schema_registry": {"url": registry.url} | trust | own})
        assert dataset.load() == [{"id": 1}]
        dataset.send(write({"id": 2}))
        dataset.define({"schema_registry": {"url": registry.url} | trust | apart})
        assert dataset.load() == [{"id": 1}, {"id": 2}]


def test_ids_and_references_count_within_the_context(dataset, registry):
    def written(context, field):
        texts = {
            "part.proto": f'syntax = "proto3"; message Part {{ string {field} = 1; }}',
            "event.proto": 'syntax = "proto3"; import "part.proto"; message E { Part part = 1; }',
        }
        kind = compiled(dataset.folder / field, texts, "E")
        return registry.writer(kind, context=context)(kind(part={field: "tea"}))

    assert written("", "usual") == written(":.sales:", "sold")
    dataset.send(*[written(":.sales:", "sold")] * 3)
    dataset.define({"schema_registry": {"url": registry.url, "context": ".sales"}})
    assert dataset.load() == [{"part": {"sold": "tea"}}] * 3
    assert len(registry.reads) == 2, "the schema and its reference are fetched once each"


def test_the_id_may_be_in_a_header_even_if_the_data_looks_as_if_it_had_one(dataset, registry):
    schema, event = record(count="long", name="string"), {"count": 0, "name": "kettle"}
    messages = [registry.writer(schema, framing)(event) for framing in FRAMINGS]
    assert [message["value"][0] for message in messages] == [0, 0, 0]
    dataset.send(*messages)
    dataset.define({"schema_registry": registry.url}, format="avro")
    assert dataset.load() == [event] * 3


@pytest.mark.parametrize("framing", IN_HEADERS)
def test_a_tombstone_deletes_the_key_whose_schema_a_header_names(dataset, registry, framing):
    text = 'syntax = "proto3"; message Other {} message Key { int64 id = 1; }'
    key = compiled(dataset.folder / "protos", {"key.proto": text}, "Key")
    write = registry.writer(record(id="long", name="string"), framing)
    dataset.send(write({"id": 1, "name": "tea"}), write({"id": 2, "name": "rice"}))
    dataset.send(registry.writer(key, framing, part="key")(key(id=1)))
    table = {"mode": "upsert", "keys": ["id"]}
    dataset.define({"schema_registry": registry.url}, table, tombstones="delete")
    assert dataset.load() == [{"id": 2, "name": "rice"}]


@pytest.mark.parametrize("framing", ["prefix", "guid in a header"])
def test_a_message_whose_schema_came_late_can_be_retried(dataset, registry, framing):
    text = 'syntax = "proto3"; message Event { int64 id = 1; }'
    kind = compiled(dataset.folder / "protos", {"event.proto": text}, "Event")
    dataset.send(registry.writer(record(id="long"))({"id": 1}))
    dataset.send(registry.writer(kind, framing)(kind(id=2)))
    late = registry.entries.pop()
    dataset.define({"schema_registry": registry.url})
    dataset.call("run")
    [reason] = dataset.reasons()
    assert "the schema registry has no schema with the id" in reason
    registry.entries.append(late)
    dataset.call("rejects", "retry", "events")
    assert dataset.rows() == [{"id": 1}, {"id": 2}]
    assert dataset.reasons() == []


def test_a_raw_table_keeps_the_headers_by_which_it_is_decoded_later(dataset, registry):
    text = 'syntax = "proto3"; message Other {} message Event { string name = 1; }'
    kind = compiled(dataset.folder / "protos", {"event.proto": text}, "Event")
    dataset.send(*(registry.writer(kind, framing)(kind(name=framing)) for framing in FRAMINGS))
    raw = dataset.definition(table={"path": "raw"}, format="raw", metadata=[])
    decoded = dataset.definition(format="protobuf", schema_registry=registry.url, delta="raw")
    del decoded["source"]["kafka"]
    dataset.write_config({"raw": raw, "events": decoded})
    assert dataset.load() == [{"name": framing} for framing in FRAMINGS]
