"""What the embedded broker keeps: subscribers' sessions, and the QoS 1 messages that they have yet to acknowledge.

The broker refuses every QoS 1 message once it cannot write, alerts too. So while it runs, its store is in memory where
the system has a folder for that, and never depends on the data disk. When it ends, also after a kill -9 of the service,
its guardian moves the store to `broker` in the data folder, and the next start takes it from there.

This module knows how NATS names its MQTT streams, which is one reason why the server's version is pinned.
"""

import asyncio
import hashlib
import json
import logging
import os
import shutil
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import nats
from nats.js import JetStreamManager, api
from nats.js.errors import NotFoundError

from firmware_bridge.links.mqtt import session_key
from schemas import platform
from schemas.errors import InputError
from streamer.service.processes.broker_config import STORE, Account

log = logging.getLogger(__name__)

MAX_AGE_S = 86_400
MAX_BYTES = 256 * 2**20
MAX_PER_TOPIC = 20_000
"""What waits for subscribers, all together. Past any of these the oldest message goes, so no new one is refused."""

RELEASE_S = 30

_MESSAGES, _SESSIONS, _RETAINED = "$MQTT_msgs", "$MQTT_sess", "$MQTT_rmsgs"


async def working_folder(data_dir: Path, port: int) -> Path:
    """A private folder that holds the store of the last run, if there was one."""
    name = hashlib.sha256(f"{session_key(data_dir)} {data_dir.resolve()} {port}".encode()).hexdigest()[:24]
    parent = platform.memory_folder()
    # The same each time: the store stays here if the guardian was killed too, or found the disk full.
    folder = parent / f"headstream-broker-{name}"
    await _wait_for_release(folder)
    folder.mkdir(0o700, exist_ok=True)
    if not platform.is_private(folder):
        folder = Path(tempfile.mkdtemp(prefix="headstream-broker-", dir=parent))
    store, kept = folder / STORE, data_dir / STORE
    with suppress(OSError):
        if (mark := kept.with_suffix(".discard")).exists():
            for each in (store, kept):
                shutil.rmtree(each, ignore_errors=True)
            mark.unlink()
    if os.path.isdir(kept) and not store.exists():  # noqa: PTH112, since Path.is_dir raises if it may not look
        try:
            shutil.copytree(kept, store)
        except OSError as error:
            log.warning("the embedded broker starts without the messages in %s: %.200s", kept, error)
            shutil.rmtree(store, ignore_errors=True)
    shutil.rmtree(kept, ignore_errors=True)
    # The service publishes all that is retained anew, and an earlier run's "online" must not come back.
    shutil.rmtree(store / "jetstream/$G/streams" / _RETAINED, ignore_errors=True)
    return folder


def discard_store(data_dir: Path) -> None:
    """Delete the messages that a broker has left in the data folder, and have one that is running leave none."""
    kept = data_dir / STORE
    kept.with_suffix(".discard").touch(0o600)
    for folder in (kept, kept.with_suffix(".partial")):
        with suppress(FileNotFoundError):
            shutil.rmtree(folder)


async def _wait_for_release(folder: Path) -> None:
    """The guardian of a service that was just killed may still be moving the store."""
    for _ in range(RELEASE_S * 20):
        if not platform.is_guarded(folder):
            return
        await asyncio.sleep(0.05)
    raise InputError("the embedded broker of an earlier run has not ended; stop it, then start again")


async def limit_and_prune(native_port: int, admin: Account, folder: Path, started_s: float) -> None:
    """Bound the store, and clear out what connections before the Unix time `started_s` have left.

    NATS has no setting for either. It makes its streams when the first MQTT client connects, so one must have done so.
    """
    room = shutil.disk_usage(folder).free
    client = await nats.connect(
        f"nats://127.0.0.1:{native_port}", user=admin.name, password=admin.password, allow_reconnect=False
    )
    try:
        streams = client.jsm(timeout=30)
        info = await streams.stream_info(_MESSAGES)
        await streams.update_stream(
            replace(
                info.config,
                max_age=MAX_AGE_S,
                duplicate_window=1,  # unused by MQTT, but it may not exceed the age
                max_bytes=min(MAX_BYTES, (room + info.state.bytes) // 2),
                max_msgs_per_subject=MAX_PER_TOPIC,
                discard=api.DiscardPolicy.OLD,
            )
        )
        await _end_clean_sessions(streams, started_s)
    finally:
        await client.close()


async def _end_clean_sessions(streams: JetStreamManager, before_s: float) -> None:
    """Those that were connected when the broker stopped. They would collect messages for nobody."""
    sequence = 0
    while True:
        try:
            record = await streams.get_msg(_SESSIONS, sequence + 1, subject=">", next=True)
        except NotFoundError:
            return
        sequence, session = record.seq or 0, json.loads(record.data or b"{}")
        if session.get("clean") and record.time and record.time.timestamp() < before_s:
            for consumer in session.get("cons", {}).values():
                with suppress(NotFoundError):
                    await streams.delete_consumer(_MESSAGES, consumer["durable_name"])
            await streams.delete_msg(_SESSIONS, sequence)
