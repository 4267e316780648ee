"""What the dashboard chooses before it starts: which broker it uses and as whom, and the socket that it listens on."""

import errno
import os
import socket
import ssl
from dataclasses import replace

from schemas.endpoint import PASSWORD_VARIABLE, USERNAME_VARIABLE, Endpoint, join_address
from schemas.errors import InputError
from schemas.site import Dashboard, Site


def choose_endpoints(site: Site, url: str | None) -> list[Endpoint]:
    """`url` takes the place of the site's broker.

    The account is the environment's, else the endpoint's own, else, on the embedded broker, the site's first medic.
    """
    username, password = os.environ.get(USERNAME_VARIABLE), os.environ.get(PASSWORD_VARIABLE)
    given = bool(username and password)
    broker = site.broker.model_copy(update={"password_env": None}) if given else site.broker
    if url is None:
        endpoints = broker.endpoints()
    else:
        # The same broker by another address: the site's account and certificates serve where the URL has none.
        usual, endpoint = broker.endpoints()[0], Endpoint.parse(url)
        if not endpoint.username:
            endpoint = replace(endpoint, username=usual.username, password=usual.password)
        if not endpoint.ca_file:
            endpoint = replace(endpoint, ca_file=usual.ca_file, check_hostname=usual.check_hostname)
        endpoints = [replace(endpoint, client_cert=usual.client_cert)]
    if given:
        return [replace(each, username=username, password=password) for each in endpoints]
    medic = None if broker.url else next((user for user in site.users if user.role == "medic"), None)
    return [
        replace(each, username=medic.name, password=medic.secret()) if medic and not each.username else each
        for each in endpoints
    ]


def open_socket(settings: Dashboard) -> socket.socket:
    """Start listening, or raise `InputError`."""
    try:
        _check_certificate(settings)
        family, *_, address = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = "the port is already in use; stop the program that holds it, or set another port under [dashboard]"
        else:
            cause = f"{error.strerror}; under [dashboard], give an address of this machine and a port above 1023"
        raise InputError(
            f"the dashboard cannot listen on {join_address(settings.host, settings.port)}: {cause}"
        ) from error


def _check_certificate(settings: Dashboard) -> None:
    if pair := settings.certificate():
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(*pair, password="")
        except OSError as error:
            remedy = "give a PEM certificate and its unencrypted key under [dashboard]"
            raise InputError(f"{pair[0]}, {pair[1]}: cannot be used for TLS ({error.strerror}); {remedy}") from error
