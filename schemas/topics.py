"""MQTT topics."""

import re

NAME_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
"""What may stand as one level of a topic: a rig's id, a worker's name or a token."""
NAME_REMEDY = "use 1 to 64 letters, digits, - and _"

ROOT = "headstream"
JSON_ROOT = "headstream-json"
HISTORY_REQUEST = f"{ROOT}/history/request"
ROSTER = f"{ROOT}/roster"

MEDIC_ROOT = "headstream-medic"
"""All that only medics may read or write. It stands apart because viewers may read everything under the other roots."""
CHANGE = f"{MEDIC_ROOT}/change"
QUERY = f"{MEDIC_ROOT}/query"
ASSESSMENTS = f"{MEDIC_ROOT}/assessments"


def is_name(text: str) -> bool:
    return re.fullmatch(NAME_PATTERN, text) is not None


def rig(rig_id: str, kind: str) -> str:
    """The topic of `raw`, `motion`, `alert`, `impact`, `ack`, `review` or `status`. An id of `+` means every rig."""
    return f"{ROOT}/rig/{rig_id}/{kind}"


def worker_status(name: str) -> str:
    return f"{ROOT}/worker/{name}/status"


def history_reply(token: str) -> str:
    return f"{ROOT}/history/reply/{token}"


def outcome(token: str) -> str:
    return f"{MEDIC_ROOT}/outcome/{token}"


def answer(token: str) -> str:
    return f"{MEDIC_ROOT}/answer/{token}"


def json_mirror(topic: str) -> str:
    """Where the JSON copy of a message goes."""
    return JSON_ROOT + topic.removeprefix(ROOT)


def split(topic: str) -> tuple[str, str, str] | None:
    """The three levels below the root, such as `("rig", "p07", "alert")`, or None for any other topic."""
    match topic.split("/"):
        case [root, group, name, kind] if root == ROOT:
            return group, name, kind
    return None
