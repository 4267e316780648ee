"""Listening on a port, or finding out beforehand whether another process could."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from schemas import platform
from schemas.endpoint import join_address
from schemas.errors import InputError


def listen(host: str, port: int, user: str, remedy: str) -> socket.socket:
    """Raises `InputError`, which names the `user` of the port, and gives the `remedy` if it is in use."""
    with _resolved(host, port, user, remedy) as (family, address):
        return socket.create_server(address, family=family)


def require_free(host: str, port: int, user: str, remedy: str) -> None:
    """Raise as `listen` would, but take no connection."""
    with _resolved(host, port, user, remedy) as (family, address), socket.socket(family) as probe:
        platform.reuse_address(probe)
        probe.bind(address)


@contextmanager
def _resolved(host: str, port: int, user: str, remedy: str) -> Iterator[tuple[int, Any]]:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        yield family, address
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = f"port {port} is already in use; stop the program that holds it, or {remedy}"
        else:
            cause = f"{error.strerror}; use an address of this machine and a port above 1023"
        raise InputError(f"{user} cannot listen on {join_address(host, port)}: {cause}") from error


def first_free(host: str, port: int) -> int:
    """This port or a later one nearby. If all are in use, this one, so that `require_free` can say so."""
    for candidate in range(port, port + 20):
        with suppress(InputError):
            require_free(host, candidate, "", "")
            return candidate
    return port
