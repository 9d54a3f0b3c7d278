"""The fixtures, and an environment in which no client finds real credentials or a proxy."""

import os
import re

import pytest

pytest.register_assert_rewrite("project", "readers")

for name in list(os.environ):
    if re.match(
        r"AWS_|AZURE_|GOOGLE_|PYICEBERG_|ALLUVIUM_(?!CACHE_DIR|BINARY)|(?i:.*_proxy$)", name
    ):
        del os.environ[name]
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_REGION": "us-east-1",
    "AWS_ACCESS_KEY_ID": "MADEUPACCESSKEY",
    "AWS_SECRET_ACCESS_KEY": "made-up-secret-key",
}


@pytest.fixture
def project(tmp_path):
    from project import Project

    project = Project(tmp_path / "project")
    yield project
    project.stop()
