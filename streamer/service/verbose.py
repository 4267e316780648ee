"""What `--verbose` says about a running worker, beyond what its links and its outbox say themselves."""

import asyncio
import logging
import time
from typing import NoReturn

from schemas.messages import RigStatus
from streamer.service.worker import Worker

log = logging.getLogger(__name__)

LOOK_EVERY_S = 0.25
SUMMARY_EVERY_S = 5.0


async def narrate(worker: Worker) -> NoReturn:
    """Log each change of a rig's state or problems, and every few seconds what has been done since."""
    seen: dict[str, RigStatus] = {}
    summed: dict[str, RigStatus] = {}
    loop = asyncio.get_running_loop()
    while True:
        began_s, cpu_s, held_up_s = loop.time(), time.process_time(), 0.0
        while (asleep_s := loop.time()) < began_s + SUMMARY_EVERY_S:
            await asyncio.sleep(LOOK_EVERY_S)
            held_up_s = max(held_up_s, loop.time() - asleep_s - LOOK_EVERY_S)
            before, seen = seen, {rig: worker.describe(rig) for rig in worker.driver.rigs}
            for rig, status in seen.items():
                if rig not in before or _state(status) != _state(before[rig]):
                    log.debug("%s: %s", rig, _state(status))
        for rig, status in seen.items():
            if work := _work(status, summed.get(rig)):
                log.debug("%s: %s", rig, work)
        summed = seen
        log.debug(
            "%d of %d rigs stream; %.0f%% of a core; held up for at most %.0f ms;"
            " waiting: %d samples for the estimator, %d alerts and %d impacts for the broker, %d bytes for the disk",
            sum(status.state == "streaming" for status in seen.values()),
            len(seen),
            100 * (time.process_time() - cpu_s) / (loop.time() - began_s),
            1000 * held_up_s,
            sum(each.live.backlog.samples for each in worker.driver.rigs.values()),
            worker.outbox.depth("alert"),
            worker.outbox.depth("impact"),
            worker.store.waiting_bytes,
        )


def _state(status: RigStatus) -> str:
    alerts = [f"{len(status.open_alerts)} open alerts"] if status.open_alerts else []
    return "; ".join([status.state, *alerts, *status.flags, *status.problems])


def _work(status: RigStatus, before: RigStatus | None) -> str:
    counts = {
        key: getattr(status, key) - getattr(before, key, 0)
        for key in ("frames", "bad_frames", "lost_samples", "shed_samples")
    }
    done = ", ".join(f"{count} {key.replace('_', ' ')}" for key, count in counts.items() if count)
    return f"{done}, at {status.rate_hz:.0f} Hz" if done and status.rate_hz else done
