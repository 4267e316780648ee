"""What differs between Linux, macOS and Windows. docs/platforms.md says what has been run where.

The one other place that asks which system it is on is the guardian of child processes, a script that stands alone.
"""

import asyncio
import errno
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from serial import Serial

WINDOWS_SOCKETS = 512
"""The most that Python's `select` takes there. One more ends the event loop."""

BUSY_FILE_S = 1.0
"""On Windows an open file cannot be replaced, and a virus scanner opens every new one for a moment."""

_WINDOWS_SERIAL_BYTES = 256 * 1024
"""Nearly 3 s at 921,600 baud. The default holds 44 ms, which one slow moment of the host would overrun."""

_SHARED_MEMORY = Path("/dev/shm")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_windows() -> bool:
    return sys.platform == "win32"


# Processes


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()  # the default has no add_reader, which the MQTT client needs
    else:  # noqa: RET505, since mypy leaves out only a branch
        import uvloop

        return uvloop.new_event_loop()


def stop_signals() -> tuple[signal.Signals, ...]:
    """Those that ask a process to end in good order. On Windows, one process can send another only Ctrl-Break."""
    if sys.platform == "win32":
        return signal.SIGINT, signal.SIGTERM, signal.SIGBREAK
    return signal.SIGINT, signal.SIGTERM


def on_hang_up(react: Callable[[], None]) -> None:
    """Call `react` at each SIGHUP. Windows has none."""
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, lambda *_: react())


def apart_from_terminal() -> dict[str, Any]:
    """Options of `Popen` for a child that neither Ctrl-C nor the closing of the terminal reaches."""
    if sys.platform == "win32":
        # A hidden console of its own. In a new process group alone, it would still get Ctrl-Break.
        return {"creationflags": subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}


def allow_open_files(count: int) -> None:
    """Raise this process's limit, which on macOS starts at 256, as far towards `count` as it may."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            wanted = count if hard == resource.RLIM_INFINITY else min(count, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def reuse_address(listener: socket.socket) -> None:
    """Let it bind a port whose last connections are still closing. On Windows the option would take one in use."""
    if sys.platform != "win32":
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def tune_serial_port(port: "Serial") -> None:
    if sys.platform == "win32":
        port.set_buffer_size(_WINDOWS_SERIAL_BYTES)
    elif sys.platform == "linux":
        # Without it, common USB adapters keep bytes back for 16 ms.
        with suppress(OSError, ValueError):
            port.set_low_latency_mode(True)


# Files


def memory_folder() -> Path:
    """For files that must outlast the process and wait for no disk. Only Linux has one, and the others use a disk."""
    if sys.platform == "linux" and os.access(_SHARED_MEMORY, os.W_OK):
        return _SHARED_MEMORY
    return Path(tempfile.gettempdir())


def is_private(folder: Path) -> bool:
    """Whether a folder in `memory_folder` is this user's alone. On Windows, that whole folder is."""
    if sys.platform != "win32":
        status = folder.lstat()
        return status.st_uid == os.getuid() and not status.st_mode & 0o077
    return True


def open_own_file(path: Path, flags: int) -> int:
    """The descriptor of a file in `memory_folder`. It refuses a file or a link that another user has put there."""
    if sys.platform != "win32":
        descriptor = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
        if os.fstat(descriptor).st_uid != os.getuid():
            os.close(descriptor)
            raise PermissionError(path)
        return descriptor
    return os.open(path, flags, 0o600)


def is_guarded(folder: Path) -> bool:
    """Whether a guardian still holds this folder: by a lock on it or, on Windows, by a file beside it, kept open."""
    try:
        if sys.platform == "win32":
            folder.with_name(f"{folder.name}.held").unlink()
        else:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            finally:
                os.close(descriptor)
    except OSError as error:
        return isinstance(error, PermissionError if sys.platform == "win32" else BlockingIOError)
    return False


def sync_file(descriptor: int) -> None:
    """Have what was written outlast a power cut. On Windows the file must be open for writing."""
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Some file systems offer no more than that.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Have the names in a folder outlast a power cut, where that can be asked for. On Windows it cannot."""
    if sys.platform != "win32":
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                sync_file(descriptor)
            finally:
                os.close(descriptor)


def replace_file(source: Path, target: Path) -> None:
    """As `Path.replace`, but it waits a moment for a file that is open, and an error names the target."""
    deadline_s = time.monotonic() + BUSY_FILE_S
    while True:
        try:
            source.replace(target)
            return
        except OSError as error:
            busy = sys.platform == "win32" and isinstance(error, PermissionError)
            if not busy or time.monotonic() > deadline_s:
                cause = "It is read-only, or open in another program" if busy else error.strerror
                raise OSError(error.errno or errno.EIO, cause, str(target)) from error
        time.sleep(0.05)


def can_name(relative: str) -> bool:
    """Whether a file can have this path. On Windows, `aux.toml` is a device and `a:b` a hidden part of `a`."""
    if sys.platform != "win32":
        return True
    devices = {"CON", "PRN", "AUX", "NUL", *(f"{kind}{digit}" for kind in ("COM", "LPT") for digit in "123456789")}
    return not any(
        part.partition(".")[0].rstrip().upper() in devices or part[-1] in " ." or set(part) & set('<>:"|?*')
        for part in PureWindowsPath(relative).parts
    )


# Time


def time_asleep_s() -> float:
    """How long the computer has slept since it was started. Setting its clock makes no difference.

    It is the gap between a clock that counts sleep and one that does not. `time.monotonic` is of the first kind on
    Windows, and of the second elsewhere. A reading is too low by any time that passes between its two looks.
    """
    if sys.platform == "win32":
        import ctypes

        counting_s, awake = time.monotonic(), ctypes.c_uint64()
        ctypes.windll.kernel32.QueryUnbiasedInterruptTime(ctypes.byref(awake))
        return counting_s - awake.value / 1e7
    elif sys.platform == "darwin":  # noqa: RET505
        return time.clock_gettime(time.CLOCK_MONOTONIC_RAW) - time.clock_gettime(time.CLOCK_UPTIME_RAW)
    else:
        return time.clock_gettime(time.CLOCK_BOOTTIME) - time.clock_gettime(time.CLOCK_MONOTONIC)


def sleeps_when_idle() -> bool:
    """On Linux that is the doing of a desktop, so a server, a container or a system service has nobody to ask."""
    return sys.platform != "linux" or bool(os.environ.get("XDG_CURRENT_DESKTOP"))


def local_time(unix_s: float) -> datetime:
    """Without a zone. Windows knows no zone before 1970 or after 3000, and today's offset then serves."""
    try:
        return datetime.fromtimestamp(unix_s)
    except OSError:
        return (_EPOCH + timedelta(seconds=unix_s)).astimezone(datetime.now().astimezone().tzinfo).replace(tzinfo=None)


def to_unix(moment: datetime) -> float:
    """The reverse of `local_time`. A moment that names its zone keeps it."""
    try:
        return moment.timestamp()
    except OSError:
        return moment.replace(tzinfo=datetime.now().astimezone().tzinfo).timestamp()
