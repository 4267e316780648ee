"""What every connection to a broker has, whichever library makes it: its settings, its TLS and its open requests."""

import asyncio
import secrets
import socket
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import lru_cache

from schemas.endpoint import Endpoint
from schemas.errors import InputError

KEEPALIVE_S = 60
"""What a broker is told to expect. It cuts off a client that is half as late again, and drops what waits for it."""

TIMEOUT_S = 5
"""A broker that leaves a request unanswered for this long is given up, and the next one tried."""

GOODBYE_S = 0.5
"""How long a connection that is closing waits for what it has written to leave."""

NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
"""Without this socket option, a small message such as an alert can wait 40 ms."""

PING_TOPIC = "ping"
BROKER_CLOSED = "the broker closed the connection"

OnMessage = Callable[[str, bytes, bool], None]
"""Takes the topic, the payload, and whether the message was a retained one."""


def random_client_id() -> str:
    """A name that nobody can guess: whoever connects under the same one takes the session over."""
    return f"hs{secrets.token_hex(10)}"


def tls_context(endpoint: Endpoint) -> ssl.SSLContext | None:
    """One for all of a broker's connections, until a file changes. Each would otherwise load every authority."""
    if not endpoint.tls:
        return None
    files = [path for path in (endpoint.ca_file, *(endpoint.client_cert or ())) if path]
    try:
        return _context(endpoint, tuple(path.stat().st_mtime_ns for path in files))
    except OSError as error:
        names = ", ".join(map(str, files))
        raise InputError(f"{names}: cannot be used for TLS ({error.strerror}); give readable PEM files") from error


@lru_cache(maxsize=16)
def _context(endpoint: Endpoint, _changed_ns: tuple[int, ...]) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=endpoint.ca_file)
    if endpoint.client_cert:
        context.load_cert_chain(*endpoint.client_cert)
    if not endpoint.check_hostname:
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def check_tls_files(endpoint: Endpoint) -> None:
    """Raise `InputError` now, rather than on every attempt to connect."""
    tls_context(endpoint)


class Connection(ABC):
    """Used once. Its methods queue their packet in the order of the calls, and do not wait."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Its result is the cause."""
        self.unanswered: dict[asyncio.Future[bool], int] = {}
        """The requests that the broker has yet to answer, with their sizes in bytes."""
        self.answers = 0
        self.reads = 0
        """Two counts that show the broker to be alive: its answers, and whatever else has come from it."""

    @abstractmethod
    def opened(self) -> AbstractAsyncContextManager[None]:
        """Connect, or raise `OSError`. Leaving the context writes what is queued, and says goodbye."""

    @property
    @abstractmethod
    def congested(self) -> bool:
        """The socket has not yet taken what was offered."""

    @abstractmethod
    def offer(self, topic: str, payloads: Sequence[bytes], retain: bool) -> None:
        """Publish at QoS 0."""

    @abstractmethod
    def send(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[bool]:
        """Publish at QoS 1. Here and below, the result is true if the broker agreed before the connection ended."""

    @abstractmethod
    def subscribe(self, topic: str, qos: int) -> asyncio.Future[bool]: ...

    @abstractmethod
    def unsubscribe(self, topics: Sequence[str]) -> asyncio.Future[bool]: ...

    def ping(self) -> asyncio.Future[bool]:
        """A round trip behind all that was sent so far.

        Neither library lets its user send MQTT's own ping. A broker also has to answer the end of a subscription that
        never was, whatever the account may do.
        """
        return self.unsubscribe([PING_TOPIC])

    def end(self, cause: str) -> None:
        if not self.ended.done():
            self.ended.set_result(cause)
        for request in self.unanswered:
            if not request.done():
                request.set_result(False)
        self.unanswered.clear()

    def _request(self, size: int = 0) -> asyncio.Future[bool]:
        request: asyncio.Future[bool] = self._loop.create_future()
        if self.ended.done():
            request.set_result(False)
        else:
            self.unanswered[request] = size
        return request

    def _answer(self, request: asyncio.Future[bool], agreed: bool) -> None:
        self.answers += 1
        self.unanswered.pop(request, None)
        if not request.done():
            request.set_result(agreed)
