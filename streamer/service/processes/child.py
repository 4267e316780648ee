"""A child process that cannot outlive this one, such as the dashboard."""

import asyncio
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Self, TextIO

from firmware_bridge.links.reconnect import Reconnector
from schemas import platform
from schemas.endpoint import PASSWORD_VARIABLE, URL_VARIABLE, USERNAME_VARIABLE, Endpoint

log = logging.getLogger(__name__)


HEADSTREAM = (sys.executable, "-P", "-m", "streamer")
_GUARDIAN = (sys.executable, "-I", "-S", str(Path(__file__).with_name("guardian.py")))
_POLL_S = 0.05
_LONGEST_LINE = 4096


class Child:
    """Runs while its context is open. What it prints is passed on to `sys.stderr`.

    Secrets go in `environment`, where None takes a variable away. When the child ends, also because this process was
    killed, `scratch` is removed. Before that, the folder in it that has the name of `keep` is moved to `keep`.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        *,
        environment: Mapping[str, str | None] | None = None,
        scratch: Path | None = None,
        keep: Path | None = None,
    ) -> None:
        self._name = name
        self._command = [*_GUARDIAN, str(scratch or ""), str(keep or ""), *command]
        variables = {**os.environ, **(environment or {})}
        self._environment = {name: value for name, value in variables.items() if value is not None}

    async def __aenter__(self) -> Self:
        self._start()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._release()
        await self.wait()

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    async def wait(self) -> int:
        # Polled, because the selector loop on Windows has no subprocess support.
        while self.running:
            await asyncio.sleep(_POLL_S)
        # Its last words usually say why it ended.
        await asyncio.to_thread(self._relay.join, 1)
        return self._process.returncode

    def hang_up(self) -> None:
        """Send SIGHUP, if the child is running."""
        if self._process.stdin:
            with suppress(OSError):
                os.write(self._process.stdin.fileno(), b"h")

    async def keep_running(self) -> NoReturn:
        """Start the child again whenever it ends."""
        reconnector = Reconnector(self._name)

        async def session() -> None:
            if not self.running:
                self._release()
                self._start()
            reconnector.connected()
            raise ChildProcessError(f"ended with status {await self.wait()}")

        await reconnector.run(session)

    def _start(self) -> None:
        # Ctrl-C must not reach the broker before the last alerts have gone through it.
        self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=self._environment,
            errors="replace",
            **platform.apart_from_terminal(),
        )
        log.debug("%s: started as process %d", self._name, self._process.pid)
        self._relay = threading.Thread(target=_relay, args=[self._process.stdout], daemon=True)
        self._relay.start()

    def _release(self) -> None:
        if self._process.stdin:
            self._process.stdin.close()


def _relay(output: TextIO) -> None:
    with output:
        while line := output.readline(_LONGEST_LINE):
            with suppress(OSError, ValueError):
                sys.stderr.write(line)


def dashboard_child(site_file: Path, account: Endpoint | None) -> Child:
    """The dashboard uses the site's broker, as the service does, although its command would obey the environment first.

    With `account`, it uses that name and password on the broker instead of the site's or the environment's.
    """
    environment: dict[str, str | None] = {URL_VARIABLE: None}
    if account:
        environment |= {USERNAME_VARIABLE: account.username, PASSWORD_VARIABLE: account.password}
    verbose = ["--verbose"] if log.isEnabledFor(logging.DEBUG) else []
    command = [*HEADSTREAM, *verbose, "dashboard", str(site_file.absolute()), "--quiet"]
    return Child("dashboard", command, environment=environment)
