"""What a `LiveRig` is told, and what it asks its driver to do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from firmware_bridge.timeline.boot import BootMemory
from firmware_bridge.wire.frames import Frame
from firmware_bridge.wire.receipts import Receipt
from schemas.messages import Alert, Impact
from streamer.live.coverage import Span

Link = Callable[[Receipt], object]
"""The way by which a frame came, and by which its receipt goes back. A rig only keeps it, and never calls it."""

Acknowledge = Callable[[], None]
"""The same for a message at QoS 1. It sends the PUBACK of that message, and of all that came before it."""

Received = tuple[Frame, float, bytes | None]
"""A frame, its arrival on the steady clock and, if it came as one, its payload."""


class Instant(NamedTuple):
    steady_s: float
    """On a clock that never steps, and that counts the time in which the computer slept."""
    epoch_s: float
    """What to add to such a time to make it Unix time."""

    @property
    def unix(self) -> float:
        return self.steady_s + self.epoch_s


@dataclass(slots=True)
class RigState:
    """All that the store holds of a rig so that a restart can go on or, in a `Commit`, what is new. Times are Unix."""

    rig: str
    frames: list[tuple[Frame, float]] = field(default_factory=list)
    """The journal: frames with their arrivals."""
    hits: dict[str, bytes] = field(default_factory=dict)
    spans: list[Span] = field(default_factory=list)
    judged_until: float | None = None
    """The spans are complete up to this time. The next two are saved only with it."""
    boots: list[BootMemory] = field(default_factory=list)
    unanalysed_from: float = 0.0
    """The impacts of all frames that arrived before this time are stored."""
    obsolete_frames: list[tuple[int, int]] = field(default_factory=list)
    """By boot id and first index."""
    obsolete_spans: list[Span] = field(default_factory=list)


@dataclass(slots=True)
class Record:
    """Add frames to the raw recording."""

    received: list[Received]
    epoch_s: float


@dataclass(slots=True)
class Publish:
    """Publish a message, and queue it for the store. An impact is fit only to be packed."""

    message: Alert | Impact
    hit: bytes
    """What a restart needs to know the hit again, should it come before the next commit."""
    arrival_s: float | None
    """Of the frame that caused the message, if one did."""


@dataclass(slots=True)
class OfferMotion:
    """Publish these motion messages, unless the network has no room."""

    payloads: list[bytes]


@dataclass(slots=True)
class Commit:
    """Save this, after the messages that came before it, and then call `committed`.

    No other comes until then, except the last one of a rig that stops, which takes its place.
    """

    state: RigState


@dataclass(slots=True)
class SendReceipt:
    link: Link
    receipt: Receipt


@dataclass(slots=True)
class AcknowledgeFrames:
    acknowledge: Acknowledge


@dataclass(slots=True)
class StatusChanged:
    """The rig has fallen silent or is heard again, which should be published at once."""


Event = Record | Publish | OfferMotion | Commit | SendReceipt | AcknowledgeFrames | StatusChanged
