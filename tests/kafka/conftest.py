"""The fixtures, and an environment in which no client finds real credentials or a proxy."""

import os
import re

import pytest
from certificates import Certificates
from cluster import Cluster
from dataset import Dataset
from registry import Registry
from web import serving

for name in [name for name in os.environ if re.match(r"AWS_|(?i:.*_proxy$)", name)]:
    del os.environ[name]
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = os.devnull


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory, certificates):
    cluster = Cluster(tmp_path_factory.mktemp("broker"), certificates)
    yield cluster
    cluster.server.close()


@pytest.fixture
def dataset(tmp_path, cluster):
    dataset = Dataset(tmp_path, cluster)
    yield dataset
    dataset.stop()


@pytest.fixture
def registry():
    with serving(Registry()) as registry:
        yield registry
