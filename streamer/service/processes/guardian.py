"""Runs a command, and ends it when standard input closes, as it does even if the parent is killed with -9.

    python guardian.py SCRATCH KEEP COMMAND...

A byte on standard input is passed on as SIGHUP, except on Windows. At the end, the folder SCRATCH is removed, once the
folder in it that has the same name as KEEP has been moved there, unless there is a file KEEP.discard. Either may be
empty.

It is run as a script, so it imports nothing of the project's.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

GRACE_S = 10
_PR_SET_PDEATHSIG = 1


def _start(command: list[str]) -> subprocess.Popen[bytes]:
    options: dict[str, Any] = {}
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP  # so that Ctrl-Break can be sent to it alone
    elif sys.platform == "linux":
        options["preexec_fn"] = lambda: ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)


def _stop(child: subprocess.Popen[bytes]) -> None:
    try:
        if sys.platform == "win32":
            child.send_signal(signal.CTRL_BREAK_EVENT)  # `terminate` would kill it
        else:
            child.terminate()
        child.wait(GRACE_S)
    except (OSError, subprocess.TimeoutExpired):
        child.kill()


def _hold(scratch: str, until: ExitStack) -> None:
    """So that the next run can wait for the folder. `schemas.platform.is_guarded` is the other half."""
    if sys.platform == "win32":
        held = Path(f"{scratch}.held")
        until.callback(_remove, held)
        until.enter_context(held.open("wb"))
    else:
        import fcntl

        descriptor = os.open(scratch, os.O_RDONLY)
        until.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_SH)


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()


def _clear(scratch: Path, keep: Path | None) -> None:
    if (
        keep
        and (wanted := scratch / keep.name).exists()
        and keep.parent.exists()
        and not keep.with_suffix(".discard").exists()
    ):
        partial = keep.with_suffix(".partial")
        for old in (keep, partial):
            shutil.rmtree(old, ignore_errors=True)
        try:
            shutil.copytree(wanted, partial)
            partial.rename(keep)
        except OSError:
            # The disk is full, so the folder stays where it is, alone.
            shutil.rmtree(partial, ignore_errors=True)
            for file in set(scratch.iterdir()) - {wanted}:
                file.unlink()
            return
    shutil.rmtree(scratch, ignore_errors=True)


def main(scratch: str, keep: str, command: list[str]) -> int:
    # A service manager may signal every process at once. The parent decides when its children go.
    signal.signal(signal.SIGTERM, lambda *_: None)
    orphaned = threading.Event()

    def listen_to_parent() -> None:
        while os.read(sys.stdin.fileno(), 1):
            if sys.platform != "win32":
                child.send_signal(signal.SIGHUP)
        orphaned.set()
        _stop(child)

    with ExitStack() as stack:
        if scratch:
            with suppress(OSError):
                _hold(scratch, stack)
        child = _start(command)
        threading.Thread(target=listen_to_parent, daemon=True).start()
        status = child.wait()
        if scratch and orphaned.is_set():
            _clear(Path(scratch), Path(keep) if keep else None)
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2], sys.argv[3:]))
