"""TLS towards a broker."""

import ssl
from functools import lru_cache

from schemas.endpoint import Endpoint
from schemas.errors import InputError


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
