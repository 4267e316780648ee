"""Starts the service's parts in order, and stops them in reverse."""

import asyncio
import gc
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from firmware_bridge.links.mqtt import check_tls_files
from firmware_bridge.raw import RawRecorder
from firmware_bridge.tasks import in_background
from schemas import platform
from schemas.endpoint import Endpoint, is_loopback, join_address
from schemas.site import Site, User
from schemas.version import NOTICE
from streamer.ports import require_free
from streamer.service.processes.broker import EmbeddedBroker, embedded_broker
from streamer.service.processes.child import dashboard_child
from streamer.service.scheduler import Scheduler
from streamer.service.site_file import LoadedSite, Shard, SiteFile
from streamer.service.sleep import KeepAwake
from streamer.service.verbose import narrate
from streamer.service.warm_up import warm_up
from streamer.service.worker import Worker
from streamer.store.database import make_private

log = logging.getLogger(__name__)

MAX_THREADS = 64
"""Each of aiomqtt's connections blocks one while its broker's host is gone, which must not hold up the roster."""


async def serve(site_file: Path, shard: Shard, *, dashboard: bool) -> None:
    """Run until cancelled."""
    source = SiteFile(site_file, shard)
    platform.on_hang_up(source.reload_soon)
    site, rigs = source.loaded.site, source.loaded.rigs
    dashboard = dashboard and shard.number == 1
    if dashboard:
        remedy = "set another dashboard.port, or pass --no-dashboard"
        require_free(site.dashboard.host, site.dashboard.port, "the dashboard", remedy)
    metrics = (site.metrics.host, site.metrics.port + shard.number - 1) if site.metrics else None
    if metrics:
        require_free(*metrics, "the metrics server", "set another metrics.port")
    if dashboard:
        # A password that is missing should stop the start, not show as a dashboard that keeps dying.
        for user in _people(site):
            user.secret()
    _prepare_process(len(rigs))
    # If this fails, so will the store, which reports it.
    with suppress(OSError):
        make_private(site.data_dir)

    async with AsyncExitStack() as stack:
        endpoints, broker = await _find_broker(site, stack)
        if dashboard:
            child = await stack.enter_async_context(dashboard_child(site_file, broker.dashboard if broker else None))
            await stack.enter_async_context(in_background(child.keep_running()))
            log.info("dashboard: %s", site.dashboard.address())
        warm_up(next(iter(rigs.values())), site.method)
        scheduler = Scheduler()
        recorder = _recorder(site, shard, scheduler, stack)
        worker = Worker(shard.worker_name, site, rigs, endpoints, scheduler, recorder, shard)
        awake = stack.enter_context(KeepAwake())
        worker.other_problems = lambda: [*source.problems, *filter(None, [awake.problem])]

        async def apply(loaded: LoadedSite) -> list[str]:
            if broker:
                await broker.apply(loaded.site)
            _allow_files(len(loaded.rigs))
            worker.follow(loaded)
            has_logins = dashboard or (metrics and not is_loopback(metrics[0]))
            return ["people's logins"] if has_logins and _people(loaded.site) != _people(site) else []

        await stack.enter_async_context(in_background(source.reload_on_change(apply)))
        if log.isEnabledFor(logging.DEBUG):
            await stack.enter_async_context(in_background(narrate(worker)))
        if metrics:
            from streamer.service.metrics import serve_metrics

            logins = None if is_loopback(metrics[0]) else site.users
            await stack.enter_async_context(serve_metrics(worker, *metrics, logins))
            log.info("health and metrics: http://%s/health, /metrics", join_address(*metrics))
        # A full collection over all that numba has loaded would pause alerts for tens of milliseconds.
        gc.collect()
        gc.freeze()
        gc.set_threshold(10_000)  # more than the vectors of a waveform, which are freed without it
        await stack.enter_async_context(in_background(_freeze_once_online(worker)))
        log.info(
            "worker %s serves %d rig%s with %s. %s", worker.name, len(rigs), "s" * (len(rigs) != 1), site.method, NOTICE
        )
        await worker.run()


async def _freeze_once_online(worker: Worker) -> None:
    """A large site's connections are hundreds of thousands of objects, which the collector need not visit either."""
    while not worker.online:
        await asyncio.sleep(0.1)
    gc.freeze()


def _people(site: Site) -> list[User]:
    return [user for user in site.users if user.role != "device"]


def _prepare_process(rigs: int) -> None:
    os.umask(0o077)
    # The store's and the recorder's threads would otherwise keep the interpreter for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(MAX_THREADS))
    _allow_files(rigs)


def _allow_files(rigs: int) -> None:
    platform.allow_open_files(4 * rigs + 256)


async def _find_broker(site: Site, stack: AsyncExitStack) -> tuple[list[Endpoint], EmbeddedBroker | None]:
    """The service's endpoints and the embedded broker, if it is used."""
    endpoints = site.broker.endpoints()
    for endpoint in endpoints:
        check_tls_files(endpoint)
    if site.broker.url:
        log.info("broker: %s", ", ".join(map(str, endpoints)))
        return endpoints, None
    broker = await stack.enter_async_context(embedded_broker(site))
    await stack.enter_async_context(in_background(broker.child.keep_running()))
    log.info("embedded broker: %s", broker.service)
    if not is_loopback(site.broker.host) and not site.broker.cert_file:
        log.warning("passwords and health data cross the network unencrypted; set broker.cert_file and broker.key_file")
    return [broker.service], broker


def _recorder(site: Site, shard: Shard, scheduler: Scheduler, stack: AsyncExitStack) -> RawRecorder | None:
    if not site.recording.enabled:
        return None
    folder = site.data_dir / "raw" / ("" if shard.count == 1 else f"{shard.number}of{shard.count}")
    recorder = RawRecorder(folder, int(site.recording.max_disk_mb * 1e6 / shard.count), scheduler.stand_back_thread)
    stack.callback(recorder.close)
    return recorder
