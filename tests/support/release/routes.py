"""The gateway's routes and the metrics. A release says what it has, and any version is asked."""

import http.client
import json
import re
from contextlib import closing
from urllib.parse import urlsplit

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.release.facts import json_facts
from tests.support.trees import write_tree

CONTENT = b"served"


def requests_of(daemon):
    """Methods and URLs: from its OpenAPI file, and from what its errors offer instead."""
    paths = yaml.safe_load((daemon.installation.source / "docs/openapi.yaml").read_text())["paths"]
    own = [
        (method.upper(), path + "?cid={file}")
        for path, methods in paths.items()
        for method in methods.keys() - {"parameters"}
    ]
    formats = _offered(daemon, "/ipfs/bafkqaaa?format=unknown", r"one of (.*)\.")
    lookups = _offered(daemon, "/routing/v1/unknown/key", r"has (.*), each")
    roots = ("/ipfs/{file}", "/ipfs/{folder}/", "/ipns/{name}")
    urls = [*roots, *(f"{root}?format={form}" for root in roots for form in formats)]
    urls += [f"/routing/v1/{lookup}/{{name}}" for lookup in lookups]
    return [*own, *((method, url) for url in urls for method in ("GET", "HEAD", "OPTIONS"))]


def route_facts(daemon, requests, folder):
    file = daemon.add(CONTENT)
    names = {"file": file, "folder": daemon.add(write_tree(folder, {"a": CONTENT}))}
    names["name"] = daemon.json("name", "publish", file)["name"]
    names["requestid"] = "0" * 32
    facts = {}
    for method, url in requests:
        sent = CONTENT if method == "POST" else None
        answer, body = _ask(daemon.http, method, url.format(**names), sent)
        if answer.status >= 400:  # What was refused may be served later.
            continue
        label, media_type = f"{method} {url}", answer.getheader("Content-Type")
        facts |= {label: answer.status, f"{label} is of type": media_type}
        facts |= {f"{label} has {name.lower()}": True for name in answer.headers}
        if body == CONTENT:
            facts[f"{label} gives the content"] = True
        elif body and media_type.startswith("application/json"):
            facts |= json_facts(f"{label} JSON", json.loads(body))
    return facts


def metric_facts(daemon):
    url, _, token = daemon.json("dashboard")["url"].partition("/#token=")
    _, body = _ask(url, "GET", "/metrics", headers={"Authorization": f"Bearer {token}"})
    return {
        f"metric {sample.name}{sorted(sample.labels)}": family.type
        for family in text_string_to_metric_families(body.decode())
        for sample in family.samples
    }


def _offered(daemon, url, pattern):
    _, body = _ask(daemon.http, "GET", url)
    return re.split(", | and | or ", re.search(pattern, body.decode())[1])


def _ask(server, method, url, body=None, headers=None):
    with closing(http.client.HTTPConnection(urlsplit(server).netloc)) as connection:
        connection.request(method, url, body, headers or {})
        answer = connection.getresponse()
        return answer, answer.read()
