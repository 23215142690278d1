"""Holds openapi.json to the routes in the source, and to what a live server takes and answers."""

import base64
import json
import re
import socket
import unittest

from harness import ROOT, Server, wait_until
from jsonschema import Draft202012Validator

SPEC = json.loads((ROOT / "src/tenure/admin/openapi.json").read_text())
OPERATIONS = {
    (method, path): operation
    for path, item in SPEC["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
}
# An answer may gain fields, but must otherwise stay as each release described it.
RELEASES = [
    json.loads(
        path.read_text(),
        object_hook=lambda node: {
            key: value for key, value in node.items() if (key, value) != ("additionalProperties", False)
        },
    )
    for path in ROOT.glob("tests/fixtures/*/openapi.json")
]
TENANT = "/v1/tenants/{name}"
CONFIG = """
memory = "16MiB"
policy = "lru"
admin.token = "operator"
tenants.shop = { prefix = "shop:", token = "shopkeeper", max = "8MiB", penalty_classes = ["shop:a"] }
tenants.other = { prefix = "other:" }
"""


def resolve(node, spec=SPEC):
    if "$ref" not in node:
        return node
    _, section, kind, name = node["$ref"].split("/")
    return spec[section][kind][name]


def validate(value, schema, spec=SPEC):
    Draft202012Validator({**schema, "components": spec["components"]}).validate(value)


def names(node, path=()):
    """The path to every route, status and property of a description."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, dict):
            yield (*path, key)
            yield from names(value, (*path, key))


def fields(path, struct):
    body = re.search(rf"pub struct {struct} {{(.*?)\n}}", (ROOT / path).read_text(), re.S)[1]
    return set(re.findall(r"pub (\w+):", body))


class Description(unittest.TestCase):
    def test_it_has_exactly_the_routes(self):
        table = re.search(r"^routes! {(.*?)^}", (ROOT / "src/tenure/admin/routes.rs").read_text(), re.S | re.M)[1]
        self.assertEqual(set(OPERATIONS), set(re.findall(r'(\w+) "([^"]+)" =>', table)))

    def test_it_has_all_that_was_released(self):
        self.assertGreaterEqual(len(RELEASES), 2)
        for release in RELEASES:
            self.assertEqual(set(names(release)) - set(names(SPEC)), set())

    def test_its_schemas_and_references_are_sound(self):
        for schema in SPEC["components"]["schemas"].values():
            Draft202012Validator.check_schema(schema)
        for reference in re.findall(r'"\$ref": "([^"]+)"', json.dumps(SPEC)):
            resolve({"$ref": reference})

    def test_a_switch_has_its_fields(self):
        """No short test makes the autopilot switch, so this one is held to the source."""
        self.assertEqual(
            set(SPEC["components"]["schemas"]["Switch"]["required"]),
            fields("src/tenure/control/trials/status.rs", "Switch"),
        )


class Live(unittest.TestCase):
    def setUp(self):
        self.server = self.enterContext(Server(config=CONFIG))
        self.answered = set()

    def call(self, method, path, body=None, status=200, name="shop", query="", token="operator"):
        operation = OPERATIONS[method, path]
        got, answer = self.server.http(method.upper(), path.replace("{name}", name) + query, body, token)
        self.assertEqual(got, status, f"{method} {path}: {answer}")
        content = resolve(operation["responses"][str(status)]).get("content")
        if content:
            validate(answer, next(iter(content.values()))["schema"])
        else:
            self.assertEqual(answer, "")
        for release in RELEASES:
            if released := release["paths"].get(path, {}).get(method):
                for content in resolve(released["responses"][str(status)], release).get("content", {}).values():
                    validate(answer, content["schema"], release)
        if status < 300:
            self.answered.add((method, path))
            if body is not None:
                validate(body, operation["requestBody"]["content"]["application/json"]["schema"])
        return answer

    def has_every_part(self):
        with socket.create_connection(("127.0.0.1", self.server.port), timeout=60) as client:
            pairs = (b"set shop:a%d 0 0 1 noreply\r\nv\r\nget shop:a%d shop:a0\r\n" % (n, n) for n in range(500))
            client.sendall(b"".join(pairs) + b"quit\r\n")
            while client.recv(1 << 16):
                pass
        status = self.call("get", "/v1/status")
        shop = status["tenants"][-1]
        return status["server"]["estimated_miss_ratios"] and shop["locality"] and shop["hot_keys"] and shop["classes"]

    def test_every_operation_answers_as_described(self):
        for path in ["/", "/dashboard.js", "/dashboard.css", "/icon.svg", "/healthz", "/v1/access", "/metrics"]:
            self.assertTrue(self.call("get", path), path)
        self.assertEqual(self.call("get", "/readyz"), "ok\n")
        self.assertEqual(self.call("get", "/v1/openapi.json"), SPEC)
        self.call("get", "/v1/status", query="?brief=true")
        wait_until(self.has_every_part, "curves and hot keys")
        self.assertNotIn("server", self.call("get", "/v1/status", token="shopkeeper"))
        self.assertEqual(self.call("get", "/v1/keys", query="?tenant=shop")["families"][0]["pattern"], "shop:a*")
        plan = wait_until(
            lambda: self.has_every_part() and self.call("get", "/v1/plan", query="?hit_ratio=0.9")["outlook"],
            "a plan",
            400,
        )
        self.assertTrue(plan["needs"] and self.call("get", TENANT)["locality"]["double_saving"])
        printed = self.server.cli("plan", "--hit-ratio", "90%", token="operator").stdout
        self.assertRegex(printed, r"(?s)^Going by the last .*% +now\n.*A hit ratio of 90% takes")
        self.assertIsNone(self.call("get", "/v1/charts")["curve"])
        self.assertIn("<svg", self.call("get", "/v1/charts", query="?tenant=shop&width=300")["curve"])

        slru = {"policy": "slru", "params": {"protected_percent": 70}}
        wasm = {"policy": {"wasm": base64.b64encode((ROOT / "policies/built/lfu.wasm").read_bytes()).decode()}}
        self.assertTrue(self.call("post", "/v1/policy/check", slru)["parameters"])
        self.call("post", TENANT + "/trial", {**slru, "duration_seconds": 30, "judged_by": "cost"})
        self.call("get", TENANT + "/trial")
        self.assertEqual(self.call("get", TENANT)["trial"]["candidate"], "slru")
        self.call("delete", TENANT + "/trial", status=204)
        self.assertEqual(self.call("put", TENANT + "/policy", wasm), {"policy": "lfu", "changed": True})
        self.assertEqual(self.call("post", TENANT + "/policy/rollback")["policy"], "lru")
        self.assertEqual(self.call("post", TENANT + "/trial/load"), {"policy": "slru", "changed": True})
        self.call("post", TENANT + "/policy/rollback")
        recording = {"sample_rate": 0.5, "duration_seconds": 0.1, "max_bytes": 1000, "plain_keys": True}
        self.assertRegex(self.call("post", TENANT + "/record", recording), "^time,key,op,size,ttl,cost,flags\n")
        self.assertEqual(self.call("post", TENANT + "/policy/explain", {"key": "shop:a0"})["policy"], "lru")
        self.assertEqual(self.call("post", TENANT + "/flush", {"prefix": "shop:a49"}), {"removed": 11})
        self.assertEqual(self.call("post", "/v1/explain", {"key": "shop:a49"})["state"], "flushed")

        settings = {"prefix": "new:", "reserved": "1MiB", "costs": {"new:a": "2ms"}, "autopilot": ["lfu"], **slru}
        self.call("post", TENANT, settings, 201, name="new")
        self.assertEqual(self.call("patch", TENANT, {"reserved": None}, name="new")["reserved_bytes"], 0)
        self.call("delete", TENANT, status=204, name="new")
        self.call("patch", "/v1/arbiter", {"kind": "idle-tax", "tax_rate": 0.25, "idle_time": "1h"}, 204)
        self.call("post", "/v1/reload", {"forget_changes": True}, 204)
        self.call("post", "/v1/upgrade", status=202)
        self.assertEqual(self.answered, set(OPERATIONS))

    def test_settings_have_exactly_the_keys_that_the_parser_takes(self):
        tenant = (ROOT / "src/tenure/config/tenant.rs").read_text()
        trios = re.findall(r"_KEYS: .*? = (\[.*?\])", (ROOT / "src/tenure/config/secret.rs").read_text())
        secrets = {name for trio in trios for name in json.loads(trio)}
        arbiter = re.findall(r'arbiter\.take\("(\w+)"', (ROOT / "src/tenure/config/mod.rs").read_text())
        schemas = SPEC["components"]["schemas"]
        self.assertEqual(
            set(schemas["TenantSettings"]["properties"]), {*re.findall(r'take\("(\w+)"', tenant), *secrets}
        )
        self.assertEqual(set(schemas["ArbiterSettings"]["properties"]), set(arbiter))

    def test_tokens_are_needed_as_described(self):
        for (method, path), operation in OPERATIONS.items():
            body = {"policy": "lru"} if operation.get("requestBody", {}).get("required") else None
            if path.endswith("/explain"):
                body = {"key": "k"}
            if operation["tags"] == ["open"]:
                self.call(method, path, token=None)
                continue
            self.call(method, path, body, 401, token=None)
            if operation["tags"] == ["operator"]:
                self.call(method, path, body, 403, token="shopkeeper")
            elif "{name}" in path:
                self.call(method, path, body, 403, name="other", token="shopkeeper")

    def test_refusals_are_as_described(self):
        self.call("get", TENANT, status=404, name="nobody")
        self.call("get", TENANT + "/trial", status=404)
        self.call("post", TENANT, {}, 409)
        self.call("patch", TENANT, {"reserved": "lots"}, 400)
        self.call("delete", TENANT, status=400, name="default")
        self.call("post", TENANT + "/policy/rollback", status=400)
        self.call("get", "/v1/status", status=400, query="?brief=perhaps")
