"""The manifests against a real API server, and Kubernetes' own autoscaler against a real daemon.

Usage: autoscaler.py FOLDER, which holds etcd, kube-apiserver, kube-controller-manager and kubectl.
The autoscalers are made from the recipe of docs/how-to.md as KEDA makes them. In place of KEDA and
Prometheus, a small adapter serves the daemon's metrics as external metrics.
"""

import asyncio
import re
import shlex
import ssl
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import aiohttp
import numpy as np
import yaml
from aiohttp import web
from control_plane import HOST, control_plane, free_port
from daemons import serving

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/how-to.md").read_text()
RECIPE = yaml.safe_load(re.search(r"```yaml\n(apiVersion: keda.*?)```", PAGE, re.S)[1])["spec"]
(TRIGGER,) = RECIPE["triggers"]
METRIC = re.search(r"streamfit_(\w+_servers)", TRIGGER["metadata"]["query"])[1]
HEALTHS = re.search(r'health=~"(.*?)"', TRIGGER["metadata"]["query"])[1].split("|")
# Each Deployment's metric and tolerance. The last must fail, or the run shows nothing.
VARIANTS = {"recipe": (METRIC, None), "exact": ("required_servers", 0), "plain": ("required_servers", None)}
GROUP = "external.metrics.k8s.io"
# The autoscaler's period in seconds, and how much faster than the wall clock the stream's time runs.
PERIOD, SPEED = 2, 15
# Each phase's seconds of the stream's time, and its requests a second at its start and end.
PHASES = {"steady": (300, 500, 500), "rising": (600, 500, 900), "falling": (450, 300, 300)}


def validate(plane):
    """In a namespace at the `restricted` level, where an unfit pod template draws a warning."""
    levels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    plane.kubectl("apply", "-f-", documents=[resource("v1", "Namespace", "strict", levels)])
    manifests = list(yaml.safe_load_all((ROOT / "deploy/kubernetes.yml").read_text()))
    pod = manifests[-1]["spec"]["template"]["spec"] | {"volumes": [{"name": "data", "emptyDir": {}}]}
    flags = "--dry-run=server", "--validate=strict", "--warnings-as-errors", "--namespace=strict"
    done = plane.kubectl(
        "apply", *flags, "-f-", documents=[*manifests, resource("v1", "Pod", "one", spec=pod)]
    )
    print(done.stdout, flush=True)


def resource(version, kind, name, labels=None, **rest):
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name, "labels": labels or {}}, **rest}


def scaled(name, replicas):
    (metric, tolerance), labels = VARIANTS[name], {"app": name}
    pod = {"metadata": {"labels": labels}, "spec": {"containers": [{"name": "api", "image": "api"}]}}
    spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": pod}
    yield resource("apps/v1", "Deployment", name, spec=spec)
    behavior = RECIPE["advanced"]["horizontalPodAutoscalerConfig"]["behavior"]
    if tolerance is not None:
        behavior = {way: rules | {"tolerance": tolerance} for way, rules in behavior.items()}
    target = {"type": TRIGGER["metricType"], "averageValue": TRIGGER["metadata"]["threshold"]}
    spec = {
        "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": name},
        "minReplicas": RECIPE["minReplicaCount"],
        "maxReplicas": RECIPE["maxReplicaCount"],
        "behavior": behavior,
        "metrics": [{"type": "External", "external": {"metric": {"name": metric}, "target": target}}],
    }
    yield resource("autoscaling/v2", "HorizontalPodAutoscaler", name, spec=spec)


async def start_adapter(plane, daemon):
    async def discovery(_):
        listed = {"name": "*", "namespaced": True, "kind": "ExternalMetricValueList", "verbs": ["get"]}
        kind = {"kind": "APIResourceList", "apiVersion": "v1", "groupVersion": f"{GROUP}/v1beta1"}
        return web.json_response(kind | {"resources": [listed]})

    async def value(request):
        if (health := (await daemon.streams())["api"]["health"]) not in HEALTHS:
            raise web.HTTPServiceUnavailable(text=health)
        name, now = request.match_info["name"], f"{datetime.now(UTC):%FT%TZ}"
        item = {"metricName": name, "timestamp": now, "value": str(int(await daemon.metric(name)))}
        kind = {"kind": "ExternalMetricValueList", "apiVersion": f"{GROUP}/v1beta1"}
        return web.json_response(kind | {"items": [item]})

    app, path, port = web.Application(), f"/apis/{GROUP}/v1beta1", free_port()
    app.add_routes([web.get(path, discovery), web.get(path + "/namespaces/default/{name}", value)])
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(plane.certificate, plane.key)
    await (runner := web.AppRunner(app)).setup()
    await web.TCPSite(runner, HOST, port, ssl_context=context).start()
    api = {"group": GROUP, "version": "v1beta1", "groupPriorityMinimum": 100, "versionPriority": 100}
    api |= {
        "insecureSkipTLSVerify": True,
        "service": {"name": "adapter", "namespace": "default", "port": port},
    }
    documents = [
        resource("v1", "Service", "adapter", spec={"type": "ExternalName", "externalName": HOST}),
        resource("apiregistration.k8s.io/v1", "APIService", f"v1beta1.{GROUP}", spec=api),
    ]
    await asyncio.to_thread(plane.kubectl, "apply", "-f-", documents=documents)
    await asyncio.to_thread(plane.wait_for, path)
    return runner


class Load:
    def __init__(self, daemon):
        self.daemon, self.time, self.random = daemon, 1.7e9, np.random.default_rng(0)

    async def send(self, rate, seconds):
        times = self.time + np.sort(self.random.uniform(0, seconds, self.random.poisson(rate * seconds)))
        self.time += seconds
        await self.daemon.send(encode("api", Stamps.from_arrays(times)))


async def replicas_of(plane, session):
    url = f"https://{HOST}:{plane.port}/apis/apps/v1/namespaces/default/deployments"
    async with session.get(url, ssl=ssl.create_default_context(cafile=plane.certificate)) as answer:
        return {each["metadata"]["name"]: each for each in (await answer.json())["items"]}


async def follow(plane, daemon):
    """For each phase, rows of the time, the advice, and each variant's replicas."""
    load, rows = Load(daemon), {phase: [] for phase in PHASES}
    await load.send(PHASES["steady"][1], 900)
    runner = await start_adapter(plane, daemon)
    # Short of the advice, but within the tolerance.
    start = int(await daemon.metric("required_servers")) - 1
    documents = [each for name in VARIANTS for each in scaled(name, start)]
    await asyncio.to_thread(plane.kubectl, "apply", "-f-", documents=documents)
    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {plane.token}"}) as session:
        with plane.controllers(PERIOD):
            async with asyncio.timeout(60):
                while not all(  # noqa: ASYNC110
                    each["status"].get("replicas") for each in (await replicas_of(plane, session)).values()
                ):
                    await asyncio.sleep(0.2)
            for phase, (seconds, first, last) in PHASES.items():
                began, sent = time.monotonic(), 0.0
                while sent < seconds:
                    await asyncio.sleep(0.1)
                    due = (time.monotonic() - began) * SPEED
                    await load.send(first + (last - first) * sent / seconds, due - sent)
                    sent, advice = due, await daemon.metric("required_servers")
                    found = await replicas_of(plane, session)
                    sizes = (found[name]["spec"]["replicas"] for name in VARIANTS)
                    rows[phase].append((time.monotonic(), advice, *sizes))
    await runner.cleanup()
    return {phase: np.array(found) for phase, found in rows.items()}


def longest_shortages(rows, column):
    """In periods. A shortage belongs to the phase in which it was last seen."""
    longest, since = dict.fromkeys(rows, 0.0), None
    for phase, table in rows.items():
        for now, advice, replicas in table[:, [0, 1, column]]:
            if since is not None:
                longest[phase] = max(longest[phase], (now - since) / PERIOD)
            since = (since or now) if replicas < advice else None
    return longest


def main(programs):
    flags = shlex.split(re.search(r"streamfit serve (--wait-target.*)", PAGE)[1])
    with tempfile.TemporaryDirectory() as name, control_plane(programs, folder := Path(name)) as plane:
        print(plane.kubectl("version").stdout)
        validate(plane)
        with serving(folder, *flags) as daemon:
            rows = asyncio.run(follow(plane, daemon))
    print("variant  load     advice   longest shortage (periods)  replicas over advice")
    worst = {}
    for column, variant in enumerate(VARIANTS, 2):
        worst[variant] = max((shortages := longest_shortages(rows, column)).values())
        for phase, table in rows.items():
            advice, extra = table[:, 1], table[:, column].sum() / table[:, 1].sum() - 1
            span = f"{advice.min():.0f}-{advice.max():.0f}"
            print(f"{variant:8} {phase:8} {span:8} {shortages[phase]:<27.1f} {extra:+.1%}")
    if not max(worst["recipe"], worst["exact"]) <= 2 < worst["plain"]:
        sys.exit("the recipes must be short for two periods at most, and the plain advice for longer")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
