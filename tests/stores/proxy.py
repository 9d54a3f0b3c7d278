"""Stands before an emulator, and brings about the faults that a test asks for.

POST /_control takes {"bucket"} with "create": true, or with "rules" to replace that bucket's, and
answers how often each rule so far has struck. A rule is {"method", "has", "fault", "burst", "every"}:
of every `every` requests that have the bucket and that text, the first `burst` get the fault.
"""

import http.client
import json
import socket
import threading
import time
from contextlib import nullcontext, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

CONDITIONS = ("if-none-match", "x-goog-if-generation-match")


class Proxy(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.behind = free.getsockname()[1]
        self.rules = {}
        self.rules_lock = threading.Lock()
        # The real stores make a conditional put atomic. The emulators check and then write.
        self.put_lock = threading.Lock()

    def forward(self, method, path, headers, body):
        connection = http.client.HTTPConnection("127.0.0.1", self.behind)
        try:
            with self.put_lock if any(name in headers for name in CONDITIONS) else nullcontext():
                connection.request(method, path, body, headers)
                answer = connection.getresponse()
                return answer.status, {k.lower(): v for k, v in answer.getheaders()}, answer.read()
        finally:
            connection.close()

    def control(self, order):
        bucket = order["bucket"]
        status = self.create(bucket)[0] if order.get("create") else 200
        with self.rules_lock:
            struck = [rule["struck"] for rule in self.rules.get(bucket, [])]
            if "rules" in order:
                self.rules[bucket] = [{**rule, "seen": 0, "struck": 0} for rule in order["rules"]]
        return status, {}, json.dumps(struck).encode()

    def fault_for(self, method, request):
        with self.rules_lock:
            for bucket, rules in self.rules.items():
                for rule in rules if bucket in request else []:
                    if rule["method"] in (method, "*") and rule["has"] in request:
                        rule["seen"] += 1
                        if (rule["seen"] - 1) % rule["every"] < rule["burst"]:
                            rule["struck"] += 1
                            return rule["fault"]
        return None

    def handle_error(self, request, client_address):
        """Tests kill clients in the middle of their requests."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        length = int(self.headers.get("content-length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            return self.hang_up()
        if self.path == "/_control":
            return self.answer(*self.server.control(json.loads(body)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        # Glue has the names in the body.
        request = f"{unquote(self.path)} {headers} {body if 'x-amz-target' in headers else ''}"
        fault = self.server.fault_for(self.command, request)
        if isinstance(fault, int):
            return self.answer(fault, {}, f"<Error>refused: {headers}</Error>".encode())
        if fault == "25 ms away":
            time.sleep(0.025)
        if fault == "unconditional":
            headers.pop("if-none-match", None)
        status, headers, body = self.server.forward(self.command, self.path, headers, body)
        if fault == "answer lost":
            return self.hang_up()
        if fault == "500 after it":
            return self.answer(500, {}, b"")
        if fault == "cut short":
            self.answer(status, headers, body[: len(body) // 2])
            return self.hang_up()
        return self.answer(status, headers, body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in {"content-length": len(body), **headers}.items():
            if name not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def hang_up(self):
        self.close_connection = True
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
