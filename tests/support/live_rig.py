"""A `LiveRig` with a driver, a clock and a disk that are a few lines each."""

import math

from firmware_bridge.wire.frames import encode_frame
from schemas.levels import Levels
from schemas.messages import Alert, Impact, MotionSample
from streamer.live import events
from streamer.live.events import Instant, RigState
from streamer.live.rig import LiveRig
from streamer.simulation.presets import helmet
from tests.support.athlete import FRAME_S

LEVELS = Levels()


class Bench:
    """The disk `saves` each commit at once, discards it if that is False, and leaves it waiting if that is None."""

    def __init__(self, rig=None, motion_hz=0, now_s=100.0):
        self.now_s, self.saves = now_s, True
        self.sent, self.receipts, self.recorded = [], [], []
        self.messages = self.acknowledged = self.ever_journalled = 0
        self.journal, self.saved = {}, RigState("a")
        self._rig, self._motion_hz = rig or helmet(), motion_hz
        self.start()

    @property
    def now(self):
        return Instant(self.now_s, 1.8e9)

    def start(self):
        """After a kill, if it was running."""
        self.live, self._commit = LiveRig(self.now, "a", self._rig, "fused", lambda time: LEVELS), None
        self.live.motion.rate_hz = self._motion_hz
        self.saved.frames = sorted(self.journal.values(), key=lambda each: each[1])
        self._carry_out(self.live.restore(self.now, self.saved, []))

    def receive(self, frame, qos=0):
        """Nothing more is done until `wait`."""
        self.messages += qos
        acknowledge = (lambda number=self.messages: number) if qos else None
        payload = frame if isinstance(frame, bytes) else encode_frame(frame)
        self._carry_out(self.live.receive(self.now, payload, self.receipts.append, acknowledge))

    def send(self, frames, qos=0, every_s=FRAME_S):
        for frame in frames:
            self.receive(frame, qos)
            self.wait(every_s)

    def wait(self, seconds=0.0):
        until_s = self.now_s + seconds
        while True:
            if self._commit and self.saves is not None:
                self._save()
            elif self.live.work is not None:
                self._carry_out(self.live.advance(self.now))
            elif self.live.deadline_s <= until_s:
                self.now_s = max(self.now_s, math.nextafter(self.live.deadline_s, math.inf))
                self._carry_out(self.live.tick(self.now))
            else:
                self.now_s = max(self.now_s, until_s)
                return

    def stop(self):
        self._carry_out(self.live.stop(self.now))

    def of(self, kind):
        return [each for each in self.sent if isinstance(each, kind)]

    def story(self):
        """Each message in short: "alert", or an impact's revision and whether it is whole."""
        assert len({each.id for each in self.of(Alert | Impact)}) <= 1
        return [
            "alert" if isinstance(m, Alert) else (m.revision, "gap" not in m.flags) for m in self.of(Alert | Impact)
        ]

    def has_receipt(self, frame):
        return any(each.covers(frame) for each in self.receipts)

    def status(self):
        return self.live.status(self.now)

    def _save(self):
        state, self._commit = self._commit, None
        if self.saves:
            for key in state.obsolete_frames:
                self.journal.pop(key, None)
            self.journal |= {(frame.boot_id, frame.first_index): (frame, time) for frame, time in state.frames}
            self.ever_journalled += len(state.frames)
            self.saved.hits |= state.hits
            if state.judged_until is not None:
                self.saved.boots, self.saved.unanalysed_from = state.boots, state.unanalysed_from
                self.saved.spans = sorted({*self.saved.spans} - {*state.obsolete_spans} | {*state.spans})
        self._carry_out(self.live.committed(self.now, saved=self.saves))

    def _carry_out(self, due):
        for event in due:
            match event:
                case events.Record():
                    self.recorded += [payload for _, _, payload in event.received]
                case events.Publish():
                    self.sent.append(type(event.message).unpack(event.message.pack()))
                case events.OfferMotion():
                    self.sent += map(MotionSample.unpack, event.payloads)
                    assert [each.pack() for each in self.sent[-len(event.payloads) :]] == event.payloads
                case events.Commit():
                    self._commit = event.state
                case events.SendReceipt():
                    event.link(event.receipt)
                case events.AcknowledgeFrames():
                    self.acknowledged = event.acknowledge()
