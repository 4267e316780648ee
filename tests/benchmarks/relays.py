"""Two yardsticks for the service, each run as a process: `python -m tests.benchmarks.relays KIND PORT RIGS`.

`paho` is the least that could raise an alert: one connection, and a threshold on the raw counts.
`mqtt` does the same over the service's own MQTT links, and answers each frame with a motion-sized message, and a
receipt if it asks for one. It shows what MQTT alone costs the service.
"""

import asyncio
import socket
import sys
from functools import partial

import msgpack
import numpy as np
import paho.mqtt.client as paho

from firmware_bridge.links.mqtt import EchoLink, MqttLink, RawIntake
from firmware_bridge.wire.frames import HEADER, frame_bytes
from firmware_bridge.wire.receipts import Receipt, encode_receipt
from schemas.endpoint import Endpoint
from streamer.cli.terminal import run

LEVEL_COUNTS = 50 / 0.049
MOTION = bytes(300)


def alert_for(rig, payload):
    """The topic and payload of an alert, if the frame is loud."""
    counts = np.frombuffer(payload[frame_bytes(0, 0, version=payload[0]) - 4 : -4], "<i2")
    if not counts.size or np.abs(counts).max() < LEVEL_COUNTS:
        return None
    index = HEADER.unpack_from(payload)[4]
    return f"headstream/rig/{rig}/alert", msgpack.packb({"id": f"{rig}-{index}", "rig": rig, "sample": index})


def paho_relay(port):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages_set(0)
    client.on_subscribe = lambda *_: print("online", flush=True)
    client.on_message = lambda _, __, got: (
        (alert := alert_for(got.topic.split("/")[2], got.payload)) and client.publish(*alert, 1)
    )
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("headstream/rig/+/raw", 1)
    client.loop_forever()


async def link_relay(port, rigs):
    broker, loop = [Endpoint("127.0.0.1", port)], asyncio.get_running_loop()
    alerts, motion = EchoLink(broker, "alert", lambda: None), MqttLink(broker, "motion", lossy=True)

    def take(rig, payload, acknowledge):
        if alert := alert_for(rig, payload):
            alerts.send(*alert)
        version, _, samples, boot_id, index, _ = HEADER.unpack_from(payload)
        if samples:
            # As in the service, motion waits for the alerts of the frames that have come.
            loop.call_soon(motion.offer, f"headstream/rig/{rig}/motion", MOTION)
            if version == 2 and payload[HEADER.size] & 1:
                raw[rig].send_receipt(encode_receipt(Receipt(boot_id, index, samples)))
        if acknowledge:
            acknowledge()

    raw = {rig: RawIntake(broker, rig, partial(take, rig), session="relay") for rig in rigs}
    tasks = [asyncio.ensure_future(link.run()) for link in (alerts, motion, *raw.values())]
    for link in (alerts, motion, *raw.values()):
        await link.wait_connected()
    print("online", flush=True)
    await asyncio.gather(*tasks)


if __name__ == "__main__":
    kind, port, *rigs = sys.argv[1:]
    paho_relay(int(port)) if kind == "paho" else run(link_relay(int(port), rigs))
