import asyncio
import subprocess
import sys

import pytest

from firmware_bridge.tasks import in_background, until_one_ends


async def tidy_slowly(tidied):
    try:
        await asyncio.Event().wait()
    finally:
        await asyncio.sleep(0.01)
        tidied.append(True)


async def fail():
    await asyncio.sleep(0)
    raise ValueError


async def test_an_error_comes_out_as_it_is_once_the_other_work_has_tidied_up():
    tidied = []
    with pytest.raises(ValueError):
        async with in_background(tidy_slowly(tidied)):
            await fail()
    assert len(tidied) == 1
    with pytest.raises(ValueError):
        await until_one_ends(tidy_slowly(tidied), fail())
    assert len(tidied) == 2


def test_a_call_that_blocks_for_ever_does_not_keep_the_process_from_ending():
    program = (
        "import asyncio, threading; from firmware_bridge.tasks import in_daemon_thread, until_one_ends;"
        "asyncio.run(until_one_ends(in_daemon_thread(threading.Event().wait), asyncio.sleep(0.05)))"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")
