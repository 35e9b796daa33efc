"""Holds our requests against Google's discovery documents, which google-api-python-client ships.

It finds wrong paths, parameters, keys and types. It cannot find a wrong version, member or etag.
Usage: google_requests.py FILE, where FILE is what the test `record_requests` wrote.
"""

import json
import re
import sys
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import jsonschema

Json = dict[str, Any]
APIS = ("bigquery.v2", "cloudidentity.v1", "cloudresourcemanager.v3", "iam.v1", "iamcredentials.v1")
EXPECTED_METHODS = 21


def methods(node: Json) -> Iterator[Json]:
    yield from node.get("methods", {}).values()
    for resource in node.get("resources", {}).values():
        yield from methods(resource)


def strict(schema: Json) -> Json:
    """Google's own schema format as JSON Schema, with no room for unknown keys."""
    if "$ref" in schema:
        return {"$ref": f"#/$defs/{schema['$ref']}"}
    converted = {key: schema[key] for key in ("type", "enum") if schema.get(key, "any") != "any"}
    if "items" in schema:
        converted["items"] = strict(schema["items"])
    if schema.get("type") == "object":
        converted["properties"] = {key: strict(inner) for key, inner in schema.get("properties", {}).items()}
        more = schema.get("additionalProperties")
        converted["additionalProperties"] = strict(more) if more else False
    return converted


def check(request: Json, documents: list[Json]) -> str:
    """Returns the id of the method that the request calls."""
    target = urlsplit(request["target"])
    for document in documents:
        for method in methods(document):
            path = "/" + document["servicePath"] + method.get("flatPath", method["path"])
            pattern = re.sub(r"\\\{.*?\\\}", "[^/:]+", re.escape(path))
            if method["httpMethod"] != request["method"] or not re.fullmatch(pattern, target.path):
                continue
            for name, value in parse_qsl(target.query):
                parameter = method["parameters"][name]
                assert parameter["location"] == "query" and value in parameter.get("enum", [value]), request
                assert parameter["type"] != "integer" or value.isdigit(), request
            assert bool(request["body"]) == ("request" in method), request
            if request["body"]:
                schemas = {name: strict(schema) for name, schema in document["schemas"].items()}
                jsonschema.validate(
                    json.loads(request["body"]), {**strict(method["request"]), "$defs": schemas}
                )
            return str(method["id"])
    raise AssertionError(f"Google has no such method: {request}")


def main(recorded: Path) -> None:
    folder = files("googleapiclient") / "discovery_cache" / "documents"
    documents = [json.loads((folder / f"{api}.json").read_text()) for api in APIS]
    requests = json.loads(recorded.read_text())
    called = {check(request, documents) for request in requests}
    assert len(called) >= EXPECTED_METHODS, sorted(called)
    print(f"{len(requests)} requests to {len(called)} methods fit Google's discovery documents.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
