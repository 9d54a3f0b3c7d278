"""Runs a store's emulator on loopback behind proxy.py, until standard input closes.

Usage: serve.py s3|gs|az INSTALLED. Prints the environment for its clients, as one line of JSON.
"""

import base64
import hashlib
import hmac
import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.parse
from email.utils import formatdate
from pathlib import Path

from proxy import Proxy

AZURE_ACCOUNT = "madeup"
AZURE_KEY = base64.b64encode(b"a made-up key for the emulator").decode()


class S3(Proxy):
    def command(self, installed):
        return [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(self.behind)]

    def environment(self):
        return {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "MADEUPACCESSKEY",
            "AWS_SECRET_ACCESS_KEY": "made-up-secret-key",
            "AWS_SESSION_TOKEN": "made-up-session-token",
        }

    def create(self, bucket):
        return self.forward("PUT", f"/{bucket}", {}, b"")


class Google(Proxy):
    def command(self, installed):
        return [
            installed / "fake-gcs-server",
            *("-scheme", "http", "-backend", "memory", "-host", "127.0.0.1"),
            *("-port", str(self.behind), "-public-host", self.url.removeprefix("http://")),
        ]

    def environment(self):
        return {"GOOGLE_BASE_URL": self.url, "STORAGE_EMULATOR_HOST": self.url}

    def create(self, bucket):
        return self.forward("POST", "/storage/v1/b", {}, json.dumps({"name": bucket}).encode())

    def forward(self, method, path, headers, body):
        """The emulator takes uploads only through the JSON API, and our client speaks the XML one."""
        if method != "PUT":
            return super().forward(method, path, headers, body)
        bucket, name = urllib.parse.unquote(path).removeprefix("/").split("/", 1)
        query = {"uploadType": "media", "name": name}
        if "x-goog-if-generation-match" in headers:
            query["ifGenerationMatch"] = headers["x-goog-if-generation-match"]
        path = f"/upload/storage/v1/b/{bucket}/o?{urllib.parse.urlencode(query)}"
        status, _, answer = super().forward("POST", path, {}, body)
        return status, {"etag": json.loads(answer).get("etag", "none")}, b""


class Azure(Proxy):
    def command(self, installed):
        os.environ["AZURITE_ACCOUNTS"] = f"{AZURE_ACCOUNT}:{AZURE_KEY}"
        return [
            "node",
            installed / "node_modules/azurite/dist/src/blob/main.js",
            *("--blobHost", "127.0.0.1", "--blobPort", str(self.behind), "--silent"),
            *("--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck"),
        ]

    def environment(self):
        return {
            "AZURE_STORAGE_ACCOUNT_NAME": AZURE_ACCOUNT,
            "AZURE_STORAGE_ACCOUNT_KEY": AZURE_KEY,
            "AZURE_STORAGE_ENDPOINT": f"{self.url}/{AZURE_ACCOUNT}",
        }

    def create(self, bucket):
        path = f"/{AZURE_ACCOUNT}/{bucket}"
        headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2023-11-03"}
        signed = "PUT" + "\n" * 12 + "".join(f"{name}:{value}\n" for name, value in headers.items())
        signed += f"/{AZURE_ACCOUNT}{path}\nrestype:container"
        digest = hmac.digest(base64.b64decode(AZURE_KEY), signed.encode(), hashlib.sha256)
        headers["authorization"] = f"SharedKey {AZURE_ACCOUNT}:{base64.b64encode(digest).decode()}"
        return self.forward("PUT", f"{path}?restype=container", headers, b"")


def main(scheme, installed):
    proxy = {"s3": S3, "gs": Google, "az": Azure}[scheme]()
    emulator = subprocess.Popen(
        proxy.command(Path(installed)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", proxy.behind)) == 0:
                    break
            if emulator.poll() is not None:
                sys.exit(f"the emulator ended with {emulator.returncode}")
            time.sleep(0.1)
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        print(json.dumps({"url": proxy.url, "environment": proxy.environment()}), flush=True)
        sys.stdin.read()
    finally:
        emulator.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
