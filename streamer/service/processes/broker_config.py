"""The embedded broker's configuration, and what each role may do on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from schemas import topics
from schemas.endpoint import join_address
from schemas.site import Broker

MAX_PAYLOAD_BYTES = 4 * 2**20
STORE = "broker"
"""The name of the folder that holds the sessions and waiting messages, which are health data."""

SERVICE_ROLE = "service"
ADMIN_ROLE = "admin"
"""The account that limits and prunes the broker's store, through NATS's own protocol."""

REDELIVER_S = 5
"""A message that a subscriber has not acknowledged comes again after this long, and no sooner after a reconnection."""


@dataclass(frozen=True)
class Account:
    name: str
    role: str
    password: str = field(repr=False)


def _subject(topic: str) -> str:
    return topic.replace("/", ".").replace("+", "*").replace("#", ">")


def _below(*roots: str) -> list[str]:
    return [topic for root in roots for topic in (root, f"{root}/#")]


def _user(account: Account) -> dict[str, Any]:
    login = {"user": account.name, "password": account.password}
    if account.role == ADMIN_ROLE:
        return login | {"allowed_connection_types": ["STANDARD"]}
    general = _below(topics.ROOT, topics.JSON_ROOT)
    everything = general + _below(topics.MEDIC_ROOT)
    publish, subscribe = {
        SERVICE_ROLE: (everything, everything),
        "medic": ([topics.rig("+", "ack"), topics.HISTORY_REQUEST, topics.CHANGE, topics.QUERY], everything),
        "viewer": ([], general),
        "device": ([topics.rig(account.name, "raw")], [topics.rig(account.name, "receipt")]),
    }[account.role]
    # NATS delivers QoS 1 messages through subjects of its own, which it lets no MQTT client subscribe to by name.
    rights = {"publish": publish, "subscribe": [*subscribe, "$MQTT/sub/#"]}
    permissions = {
        action: {"allow": [_subject(topic) for topic in allowed]} if allowed else {"deny": [">"]}
        for action, allowed in rights.items()
    }
    return login | {"permissions": permissions, "allowed_connection_types": ["MQTT", "MQTT_WS"]}


def configuration(broker: Broker, accounts: Sequence[Account], folder: Path) -> dict[str, Any]:
    """A NATS configuration. With no accounts, anyone who reaches the port may do anything."""
    tls = {"tls": {"cert_file": str(broker.cert_file), "key_file": str(broker.key_file)}} if broker.cert_file else {}
    config: dict[str, Any] = {
        "server_name": "headstream",
        # The native protocol cannot be turned off, so it gets a random port on loopback.
        "host": "127.0.0.1",
        "port": -1,
        "log_file": str(folder / "broker.log"),
        "logfile_size_limit": 2**20,
        "logfile_max_num": 2,
        "max_payload": MAX_PAYLOAD_BYTES,
        # These two cut off a stalled subscriber.
        "max_pending": 8 * 2**20,
        "write_deadline": "2s",
        "jetstream": {"store_dir": str(folder / STORE)},
        # Never set consumer_inactive_threshold: a subscriber that it has expired reconnects, and hears nothing again.
        "mqtt": {"listen": join_address(broker.host, broker.port), "ack_wait": f"{REDELIVER_S}s", **tls},
    }
    if broker.websocket_port:
        config["websocket"] = {
            "listen": join_address(broker.host, broker.websocket_port),
            # With an empty list every web page could connect, so name one that cannot exist.
            "allowed_origins": list(broker.allowed_origins) or ["https://none.invalid"],
            **(tls or {"no_tls": True}),
        }
    if accounts:
        config["authorization"] = {"users": [_user(account) for account in accounts]}
    return config
