"""`erase --now` on S3, against the emulator."""

import sys

import boto3
from people import BY_EMAIL, DAYS, ID, UPSERT, VALUES
from readers import delta_rows


def test_no_object_has_the_person(people):
    emulator = people.spawn([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", "0"])
    url, key = emulator.url(), "made-up"
    people.environment |= {
        "AWS_ENDPOINT_URL": url,
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": key,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    keys = {"aws_access_key_id": key, "aws_secret_access_key": key}
    bucket = boto3.resource("s3", endpoint_url=url, region_name="us-east-1", **keys).Bucket("lake")
    bucket.create()
    people.define(UPSERT | {"path": "s3://lake/table", "changelog": "s3://lake/changelog"})

    def download(name):
        folder = people.folder / name
        for each in bucket.objects.all():
            (folder / each.key).parent.mkdir(parents=True, exist_ok=True)
            (folder / each.key).write_bytes(each.get()["Body"].read())
        people.folders = sorted(folder.iterdir())
        return delta_rows(folder / "table")

    people.ingest(*DAYS)
    before = download("before")
    assert set().union(*people.traces().values()) == set(VALUES)

    people.erase(BY_EMAIL, "--now")

    assert download("after") == [row for row in before if row["id"] != ID]
    assert people.traces() == {}
