"""Runs a manifest's container as a process, with its own arguments, variables, files and probes.

Only places change: mounts become folders, the bucket a folder, and addresses loopback.
"""

import http.client
import json
import os
import socket
import subprocess
import time
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
BINARY = Path(os.environ["ALLUVIUM_BINARY"]).resolve()
# Only ends a test that would hang, so it is generous.
PATIENCE_SECONDS = 120


def wait_for(probe, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not probe():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_open(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


class Site:
    """What the pods of one test share."""

    def __init__(self, folder, brokers):
        self.folder = folder
        self.brokers = brokers
        self.lake = folder / "bucket"
        (self.lake / "tables").mkdir(parents=True)
        self.secrets = {"alluvium-secrets": {"mask-key": "the-key"}}
        self.pods = []

    def objects(self, manifest):
        text = (ROOT / "deploy/kubernetes" / manifest).read_text()
        text = text.replace("kafka:9092", self.brokers).replace("s3://my-lake", str(self.lake))
        return {document["kind"]: document for document in yaml.safe_load_all(text)}

    def start(self, objects):
        self.pods.append(pod := Pod(self, objects, self.folder / f"pod{len(self.pods)}"))
        wait_for(lambda: pod.passes("startupProbe"), "the startup probe")
        return pod

    def counts(self, table):
        """Of the rows, of their distinct ids, and of the addresses that are not masked."""
        if not list((self.lake / "tables" / table).glob("_delta_log/*.json")):
            return [0, 0, 0]
        columns = "count(*), count(DISTINCT id), count(*) FILTER (WHERE email LIKE '%@%')"
        sql = f"SELECT {columns} FROM '{self.lake}/tables/{table}'"
        row = subprocess.check_output([BINARY, "query", "--json", sql], cwd=self.folder)
        return list(json.loads(row).values())


class Pod:
    def __init__(self, site, objects, root):
        self.spec = objects["Deployment"]["spec"]["template"]["spec"]
        [self.container] = self.spec["containers"]
        [self.declared] = self.container["ports"]
        self.port = free_port()
        self.log = root / "log"
        places = {f"0.0.0.0:{self.declared['containerPort']}": f"127.0.0.1:{self.port}"}
        volumes = {volume["name"]: volume for volume in self.spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            folder, volume = root / mount["name"], volumes[mount["name"]]
            folder.mkdir(parents=True)
            places[mount["mountPath"]] = str(folder)
            files = site.secrets[volume["secret"]["secretName"]] if "secret" in volume else {}
            if "configMap" in volume:
                assert volume["configMap"]["name"] == objects["ConfigMap"]["metadata"]["name"]
                files = objects["ConfigMap"]["data"]
            for name, text in files.items():
                (folder / name).write_text(text)
        self.scratch = places.pop("/tmp")

        def here(text):
            for place, local in places.items():
                text = text.replace(place, local)
            assert "0.0.0.0" not in text
            return text

        def value(variable):
            if "value" in variable:
                return here(variable["value"])
            reference = variable["valueFrom"]["secretKeyRef"]
            return site.secrets[reference["name"]][reference["key"]]

        # The image's home and working folder, which a read-only root leaves empty.
        self.home = root / "data"
        self.home.mkdir()
        env = {
            "AWS_EC2_METADATA_DISABLED": "true",
            "HOME": str(self.home),
            "TMPDIR": self.scratch,
            # Shared, because a debug build takes long to compile a plugin.
            "ALLUVIUM_CACHE_DIR": os.environ.get(
                "ALLUVIUM_CACHE_DIR", places["/var/cache/alluvium"]
            ),
            **{variable["name"]: value(variable) for variable in self.container["env"]},
        }
        with self.log.open("w") as log:
            command = [BINARY, *map(here, self.container["args"])]
            self.process = subprocess.Popen(command, cwd=self.home, env=env, stderr=log)

    def request(self, method, path, token=None, body=None):
        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)
        try:
            connection.request(method, path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def passes(self, name):
        assert self.process.poll() is None, self.log.read_text()
        probe = self.container[name]
        action = probe.get("httpGet") or probe["tcpSocket"]
        assert action["port"] == self.declared["name"]
        if not is_open(self.port):
            return False
        return "path" not in action or self.request("GET", action["path"])[0] == 200

    def delete(self):
        """As the kubelet does. Returns the exit code."""
        self.process.terminate()
        code = self.process.wait(self.spec["terminationGracePeriodSeconds"])
        assert not list(self.home.iterdir()), "it wrote where the root is read-only"
        return code
