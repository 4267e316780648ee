"""The ways out for frames, as a device has them: a broker or a serial port."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import serial

from firmware_bridge.links.mqtt import connect
from firmware_bridge.links.serial_port import open_port
from firmware_bridge.wire.cobs_stream import encode_stream
from firmware_bridge.wire.frames import Frame, encode_frame
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.errors import InputError

MAX_IN_FLIGHT = 32
STALLED_S = 5.0

Send = Callable[[Frame], Awaitable[None]]
"""Raises `InputError` if the link fails."""


@asynccontextmanager
async def to_broker(endpoint: Endpoint, rig_id: str) -> AsyncIterator[Send]:
    """Leaving waits until the broker has acknowledged every frame."""
    topic = topics.rig(rig_id, "raw")
    in_flight: deque[asyncio.Future[bool]] = deque()

    async def await_pubacks(leaving: int) -> None:
        while in_flight and (len(in_flight) > leaving or in_flight[0].done()):
            if not await in_flight.popleft():
                raise InputError(
                    f"{endpoint}: the broker stopped taking frames; check that it is running, "
                    f"and that this account may publish to {topic}"
                )

    async with connect(endpoint) as link:

        async def send(frame: Frame) -> None:
            in_flight.append(link.send(topic, encode_frame(frame)))
            await await_pubacks(MAX_IN_FLIGHT)

        yield send
        await await_pubacks(0)


@asynccontextmanager
async def to_serial(name: str, baud: int) -> AsyncIterator[Send]:
    try:
        # Without the lock, so that a port with a loopback plug can feed a service on the same machine.
        port = open_port(name, baud, exclusive=False, write_timeout_s=STALLED_S)
    except ConnectionError as error:
        raise InputError(str(error)) from error

    portion = max(1, baud // 10)

    async def write(data: bytes) -> None:
        try:
            # A second's worth at a time, so that a slow line is not taken for a stalled one.
            for first in range(0, len(data), portion):
                await asyncio.to_thread(port.write, data[first : first + portion])
        except serial.SerialTimeoutException:
            raise InputError(f"{name}: nothing reads the other end; start the service first") from None
        except OSError as error:
            raise InputError(f"{name}: the port failed ({error}); check the cable") from error

    with port:
        # A zero ends whatever the receiver has heard before.
        await write(b"\0")
        yield lambda frame: write(encode_stream(frame))
