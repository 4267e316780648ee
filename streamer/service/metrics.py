"""The health and Prometheus endpoints."""

import hmac
from base64 import b64encode
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from firmware_bridge.tasks import in_background
from schemas.site import User
from streamer.ports import listen
from streamer.service.worker import Worker
from streamer.web_server import serve_web

LATENCY_BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)


class _WorkerCollector(Collector):
    """Reads the worker's own counters when asked, so that counting costs the frames nothing."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        worker = self._worker
        rigs = [(worker.describe(rig), each.live) for rig, each in worker.driver.rigs.items()]
        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        for kind, name, meaning, values in (
            (counter, "frames", "Frames taken", [status.frames for status, _ in rigs]),
            (counter, "bad_frames", "Frames refused", [status.bad_frames for status, _ in rigs]),
            (counter, "lost_samples", "Samples that never arrived", [status.lost_samples for status, _ in rigs]),
            (counter, "shed_samples", "Samples dropped under overload", [status.shed_samples for status, _ in rigs]),
            (counter, "dropped_motion", "Motion messages dropped", [each.motion.dropped for _, each in rigs]),
            (gauge, "queued_samples", "Samples waiting for the estimator", [each.backlog.samples for _, each in rigs]),
            (gauge, "open_alerts", "Alerts not acknowledged", [len(status.open_alerts) for status, _ in rigs]),
            (gauge, "streaming", "1 while the rig sends", [status.state == "streaming" for status, _ in rigs]),
        ):
            family = kind(f"headstream_{name}", meaning, labels=["rig"])
            for rig, value in zip(worker.driver.rigs, values, strict=True):
                family.add_metric([rig], value)
            yield family
        recorder, motion = worker.recorder, worker.motion_link.throttle
        for kind, name, meaning, value in (
            (gauge, "online", "1 while connected and ready for data", worker.online),
            (gauge, "outbox_alerts", "Alerts that the broker has not passed on", worker.outbox.depth("alert")),
            (gauge, "outbox_impacts", "Impacts that the broker has not passed on", worker.outbox.depth("impact")),
            (gauge, "store_queued_bytes", "Waiting to be stored", worker.store.waiting_bytes),
            (gauge, "recording_queued_bytes", "Waiting to be recorded", recorder.queued_bytes if recorder else 0),
            (gauge, "disk_faults", "Failing writers: the store, the recorder", len(worker.disk_faults())),
            (counter, "store_refused", "Changes dropped while the disk failed", worker.store.refused),
            (counter, "unrecorded_frames", "Frames not recorded", recorder.dropped_frames if recorder else 0),
            (counter, "stale_motion", "Motion dropped on a slow network", motion.dropped if motion else 0),
            (counter, "bad_acks", "Acknowledgements refused", worker.alerts.bad_acks),
        ):
            yield kind(f"headstream_{name}", meaning, value=value)


@asynccontextmanager
async def serve_metrics(worker: Worker, host: str, port: int, logins: Sequence[User] | None) -> AsyncIterator[None]:
    """Serve `/health` and `/metrics`. Given `logins`, they take the password of a viewer or a medic among them."""
    registry = CollectorRegistry()
    registry.register(_WorkerCollector(worker))
    ProcessCollector(registry=registry)
    worker.on_alert_sent = Histogram(
        "headstream_alert_latency_seconds",
        "From a frame's arrival until its alert is handed to the broker's connection",
        buckets=LATENCY_BUCKETS_S,
        registry=registry,
    ).observe
    people = [user for user in logins or () if user.role != "device"]
    passes = [b"Basic " + b64encode(f"{user.name}:{user.secret()}".encode()) for user in people]

    def guarded(answer: Callable[[], Awaitable[Response]]) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if logins is not None and not any(hmac.compare_digest(given, each) for each in passes):
                return Response(status_code=401, headers={"WWW-Authenticate": 'Basic realm="headstream"'})
            return await answer()

        return endpoint

    async def health() -> Response:
        # A failing disk stops no alert, so it must not get the service restarted.
        outbox = worker.outbox
        delivering = worker.online and not outbox.problem
        problems = [*worker.problems(), *filter(None, [outbox.link.problem])]
        body = {"worker": worker.name, "online": delivering, "problems": problems}
        return JSONResponse(body, status_code=200 if delivering else 503)

    async def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    application = Starlette(routes=[Route("/health", guarded(health)), Route("/metrics", guarded(metrics))])
    with listen(host, port, "the metrics server", "set another metrics.port") as listener:
        async with in_background(serve_web(application, listener, lifespan="off", ws="none")):
            yield
