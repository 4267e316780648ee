"""What the dashboard chooses before it starts: which broker it uses and as whom, and the socket that it listens on."""

import os
import socket
import ssl
from dataclasses import replace

from schemas.endpoint import PASSWORD_VARIABLE, USERNAME_VARIABLE, Endpoint
from schemas.errors import InputError
from schemas.site import Dashboard, Site
from streamer.ports import listen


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
    if pair := settings.certificate():
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(*pair, password="")
        except OSError as error:
            remedy = "give a PEM certificate and its unencrypted key under [dashboard]"
            raise InputError(f"{pair[0]}, {pair[1]}: cannot be used for TLS ({error.strerror}); {remedy}") from error
    return listen(settings.host, settings.port, "the dashboard", "set another dashboard.port")
