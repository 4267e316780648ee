"""Bad neighbours cost a good rig nothing."""

import socket

import numpy as np

from firmware_bridge.wire.emulator import Emulator
from firmware_bridge.wire.frames import encode_frame
from streamer.live.backlog import BURST_SAMPLES
from streamer.simulation.presets import helmet
from tests.support.athlete import Athlete
from tests.support.brokers import Listener
from tests.support.processes import Serve, wait_for, write_site

RESTING = np.tile([0, 0, -9.8], (1024, 4, 1))
FRAMES = BURST_SAMPLES // 4096


def test_floods_rubbish_strangers_and_a_stalled_subscriber(broker, tmp_path):
    site = write_site(tmp_path, ["good", "flood", "rubbish"], broker={"url": broker.url})
    with (
        Serve(site).wait_online() as service,
        Listener(broker.port, ["headstream/rig/+/alert", "headstream/rig/+/status"]) as listener,
        Listener(broker.port, []) as noisy,
        Listener(broker.port, ["headstream/#"], qos=0) as stalled,
    ):
        stalled.client.loop_stop()
        stalled.client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        good, flood = Athlete.on_mqtt(listener, "good"), Athlete.on_mqtt(noisy, "flood")
        wrong_rig = encode_frame(Emulator(helmet()).frame(np.zeros((8, 5, 3))))
        rounds = 0
        while not listener.wait_status("flood")["shed_samples"]:
            rounds += 1
            assert rounds < 200
            for _ in range(FRAMES):
                noisy.publish("headstream/rig/flood/raw", encode_frame(flood.device.frame(RESTING))).wait_for_publish()
            good.take_hit()
            for payload in (b"", b"\xff" * 100, bytes(2**20), wrong_rig):
                for topic in ("rubbish/raw", "stranger/raw", "good/ack"):
                    noisy.publish(f"headstream/rig/{topic}", payload).wait_for_publish()
            # A second round on top of an unread one would pass the backlog that a broker keeps for a connection.
            listener.wait_status("flood", lambda status, sent=rounds * FRAMES: status["frames"] == sent)

        assert len(listener.wait("alert", rounds, "good")) == rounds
        status = listener.wait_status("good", lambda status: status["frames"] == 24 * rounds)
        assert (status["bad_frames"], status["lost_samples"], len(status["open_alerts"])) == (0, 0, rounds)
        listener.wait_status("rubbish", lambda status: status["bad_frames"] == 4 * rounds)
        assert any("refused" in str(status["problems"]) for status in listener.messages("status", "rubbish"))
        # The flag may come a tick after the count.
        wait_for(lambda: any("shed" in status["flags"] for status in listener.messages("status", "flood")), "the flag")

        flood.take_hit()
        assert listener.wait("alert", rig="flood")
        assert not listener.messages("status", "stranger")
        assert len(service.output.splitlines()) < 20
        stalled.client.socket().close()
