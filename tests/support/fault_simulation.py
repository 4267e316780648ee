"""Devices, their links and the service on a fake clock, with faults at random. A seed fixes the whole run.

The burst devices are the C library. The service is its real rigs, driver, store, outbox and open alerts. Only the
sockets, the store's thread and the clock are stand-ins, and a kill may fall between any two things that the service
does. In every other life of the service, frames are batched as on a large site.
"""

import asyncio
import math
import random
import selectors
import sqlite3
from collections import Counter, deque
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import msgpack

from firmware_bridge.wire.frames import decode_frame
from firmware_bridge.wire.receipts import decode_receipt, encode_receipt
from schemas.levels import Levels
from schemas.messages import Ack, Alert
from schemas.site import Site
from streamer.impacts.window import Window
from streamer.pipeline import Pipeline
from streamer.service import driver as driver_module
from streamer.service.driver import Driver, Outlets
from streamer.service.publishing.open_alerts import OpenAlerts
from streamer.service.publishing.outbox import Outbox
from streamer.service.scheduler import Scheduler
from streamer.service.unsaved_hits import UnsavedHits
from streamer.store.database import Database, PackedMessage
from streamer.store.store import Store, StoreError
from tests.support.wearers import RIG, STEP_S, Streamer, Wearer, judge

EPOCH_S = 1.8e9
LEVELS = Levels()
IN_FLIGHT = 20
"""Frames at QoS 1 that the broker lets go unacknowledged, as Mosquitto does."""

UNSAVED_S = 2.0
"""The service has this long, and then until its store has caught up, to deal with a frame that nobody else keeps."""


class FakeClockLoop(asyncio.SelectorEventLoop):
    """Waiting takes no time: it moves `now` on."""

    def __init__(self):
        loop = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                loop.now += timeout
                return []

        self.now = 1000.0
        super().__init__(Selector())

    def time(self):
        return self.now


@contextmanager
def fake_clock():
    """Gives a runner whose loop's time is also that of `time.monotonic` and `time.time`."""
    with asyncio.Runner(loop_factory=FakeClockLoop) as runner:
        loop = runner.get_loop()
        with patch("time.monotonic", loop.time), patch("time.time", lambda: EPOCH_S + loop.now):
            yield runner


class Life:
    """One run of the service, from its start until it is killed. Once it is dead, nothing that it does has effect."""

    def __init__(self, world):
        self.world, self.dead, self.acts_left = world, False, math.inf
        self.listeners = {}
        self.at_risk = []
        """Frames that a kill may lose: until when at least, their rig, and their payload."""
        self._disk_free_at = 0.0
        world.lives += 1
        driver_module.CROWD = 0 if world.lives % 2 else 20
        ids, scheduler = list(world.wearers), Scheduler()
        self.store = Store(world.folder, scheduler.stand_back, thread=self)
        self.outbox = Outbox([], self.store, ids, on_delivered=lambda *_: None, make_link=partial(AlertLink, self))
        self.alerts = OpenAlerts(ids, self.store, lambda rig: None)
        outlets = Outlets(self._publish, lambda *_: True, lambda rig: None, self.store)
        self.driver = Driver([], scheduler, outlets, lambda rig, time: LEVELS)
        with (
            patch.object(driver_module, "RawIntake", partial(FrameLink, self, "mqtt")),
            patch.object(
                driver_module, "open_source", lambda entry, rig, take: FrameLink(self, "serial", (), entry.id, take)
            ),
            patch.object(driver_module, "UnsavedHits", partial(MortalUnsavedHits, self)),
        ):
            self.driver.apply(world.site, dict.fromkeys(ids, RIG))
        parts = self.store, self.outbox, self.outbox.link, self.alerts
        self.tasks = [asyncio.create_task(each) for each in (*(part.run() for part in parts), self._take_frames())]

    async def _take_frames(self):
        await self.alerts.load()  # first, as the worker does
        await self.driver.run()

    def act(self, effect, *arguments):
        """Something that the world outside the process can notice."""
        if not self.dead:
            effect(*arguments)
            self.acts_left -= 1
            if self.acts_left <= 0:
                self.kill()

    def kill(self):
        self.dead = True
        for task in self.tasks:
            task.cancel()
        for rig in self.driver.rigs.values():
            rig.close()

    def submit(self, work, *arguments):
        """The store's thread, whose disk is sometimes slow."""
        future, loop, choice = Future(), asyncio.get_running_loop(), self.world.choice

        def run():
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(*arguments))
                except Exception as error:
                    future.set_exception(error)

        self._disk_free_at = max(self._disk_free_at, loop.time()) + choice.choices([0.002, 0.03, 0.7], [70, 29, 1])[0]
        if self._disk_free_at > loop.time() + 0.3:
            self.world.disk_sound_at = max(self.world.disk_sound_at, self._disk_free_at + 0.5)
        loop.call_at(self._disk_free_at, self.act, run)
        return future

    async def acknowledge(self, rig, alert_id):
        self.alerts.take_ack(rig, Ack(id=alert_id, by="medic").pack())
        with suppress(StoreError):
            await self.store.transact(lambda database: None)
            if not self.dead:
                self.world.acknowledged.add(alert_id)

    def _publish(self, message, _waited_s):
        write = self.outbox.put(PackedMessage.of(message))
        if isinstance(message, Alert):
            self.alerts.add(message)
        return write


class MortalUnsavedHits(UnsavedHits):
    def __init__(self, life, *arguments):
        super().__init__(*arguments)
        self.add = partial(life.act, self.add)


class FrameLink:
    """In place of a rig's intake from the broker, or of its serial port."""

    connected, problem, bad_frames = True, None, 0

    def __init__(self, life, kind, _endpoints, rig_id, take, session=None):
        self._life, self._key, self.take = life, (kind, rig_id), take

    async def run(self):
        self._life.listeners[self._key] = self
        if self._key == ("mqtt", "qos1"):
            self._life.world.session.reconnect()
        if self._key[0] == "serial":
            self._life.world.wearers[self._key[1]].device.link_up()

    def send_receipt(self, receipt):
        world, payload = self._life.world, receipt if self._key[0] == "mqtt" else encode_receipt(receipt)
        self._life.act(world.carry, self._key, world.wearers[self._key[1]].take_receipt, decode_receipt(payload))


class AlertLink:
    """In place of the outbox's connection to the broker."""

    problem = refused = None

    def __init__(self, life, _endpoints, _kind, on_connect):
        self._life, self._on_connect = life, on_connect
        self._broker_starts = None

    @property
    def connected(self):
        return not self._life.world.suffers("broker") and self._broker_starts == self._life.world.broker_starts

    async def run(self):
        while True:
            if not self._life.world.suffers("broker") and not self.connected:
                self._broker_starts = self._life.world.broker_starts
                self._on_connect()
            await asyncio.sleep(0.3)

    def send(self, _topic, payload, retain=False):
        loop = asyncio.get_running_loop()
        confirmed = loop.create_future()

        def arrive():
            if self.connected:
                self._life.world.heard.append(msgpack.unpackb(payload))
            loop.call_later(0.002, lambda: confirmed.done() or confirmed.set_result(self.connected))

        self._life.act(loop.call_later, 0.002, arrive)
        return confirmed


class Session:
    """What the broker keeps for the service of a stream at QoS 1. A frame comes again until it is acknowledged."""

    def __init__(self):
        self.waiting, self.in_flight = deque(), deque()

    def reconnect(self):
        self.waiting.extendleft(reversed(self.in_flight))
        self.in_flight = deque()

    def deliver(self, life, link):
        while self.waiting and len(self.in_flight) < IN_FLIGHT and not life.dead:
            self.in_flight.append(payload := self.waiting.popleft())
            link.take(payload, partial(life.act, self._acknowledge, life, self.in_flight, payload))

    def _acknowledge(self, life, in_flight, last):
        while in_flight is self.in_flight and last in in_flight:
            payload = in_flight.popleft()
            # While the disk is slow or failing, the service acknowledges frames unsaved so that alerts go on.
            if life.world.now < life.world.disk_sound_at:
                life.at_risk.append((life.world.now + UNSAVED_S, "qos1", payload))


class World:
    """Of the burst devices, `air` sends through the broker, `wire` by serial, and `both` through whichever is at hand.

    `qos0` and `qos1` stream through the broker. The second waits until the broker has taken each frame.
    """

    def __init__(self, folder, seed):
        self.folder, self.choice = folder, random.Random(seed)
        # The service draws on `choice` whenever it acts, so a change in its timing would change the kinds of fault.
        self._fault_choice = random.Random(seed)
        serial = {"source": "serial", "file": "rig.toml"}
        rigs = [{"id": each, "file": "rig.toml"} for each in ("air", "qos0", "qos1")]
        rigs += [serial | {"id": each, "port": each} for each in ("wire", "both")]
        self.site = Site(rigs=rigs, motion_rate_hz=0)
        frames_s = {"air": 0.02, "wire": 0.04, "both": 0.01}
        self.wearers = {rig: Wearer(rig, self.choice, frame_s) for rig, frame_s in frames_s.items()}
        self._burst_devices = [each.device for each in self.wearers.values()]
        self.wearers |= {rig: Streamer(rig, self.choice) for rig in ("qos0", "qos1")}
        self.session, self._unsent = Session(), []
        self._unheard = set()
        """Frames at QoS 0 that no service has been given."""
        self.mistakes_due = Counter()
        self.never_stored = set()
        """Alerts that the store discarded. It cannot keep their acknowledgements either, so they may open again."""
        self.disk_sound_at = self.lives = 0
        self.heard, self.faults = [], Counter()
        self.acknowledged, self.reopened, self.excused = set(), set(), set()
        self.broker_starts = 0
        self.life = None
        self._until = {}
        self._queued = {rig: deque(maxlen=300) for rig in self.wearers}
        self._carried = 0
        self._loop = self._after_kill = None

    @property
    def now(self):
        return self._loop.time()

    def suffers(self, fault):
        return self._loop.time() < self._until.get(fault, 0)

    def carry(self, link, deliver, item):
        """Take a frame or a receipt across a link, which may lose it, double it or hold it up."""
        kind, rig = link
        if self.suffers(("range", rig)) or (kind == "mqtt" and self.suffers("broker")):
            return
        lost = self.suffers(("loss", rig)) and self.choice.random() < 0.3
        for _ in range(0 if lost else 1 + (self.suffers(("doubles", rig)) and self.choice.random() < 0.5)):
            delay_s = self.choice.expovariate(2) if self.suffers(("disorder", rig)) else 0.004
            # Timers that are due at the same instant would run in any order.
            self._carried += 1
            self._loop.call_later(delay_s + self._carried * 1e-7, deliver, item)

    async def run(self, faults):
        self._loop = asyncio.get_running_loop()
        while self.faults.total() < faults:
            if self.choice.random() < 0.025:
                self._break_something()
            await self._step(hit_chance=0.008)
        self._until.clear()
        calm = 0
        for _ in range(round(300 / STEP_S)):
            await self._step(hit_chance=0)
            busy = not self.life or self.life.acts_left < math.inf or not self.life.outbox.empty
            calm = 0 if busy or self.session.waiting or any(each.kept for each in self._burst_devices) else calm + 1
            if calm * STEP_S > 12:
                break
        else:
            raise AssertionError("the devices never got all their receipts, or the broker its acknowledgements")
        self.wearers["qos0"].forgo(self._unheard)
        self.life.kill()

    def _break_something(self):
        choice, now = self._fault_choice, self._loop.time()
        rig = choice.choice(list(self.wearers))
        weights = {"kill": 5, "power cut": 1, "broker": 2, "disk": 2, "reboot": 1, "hours": 0.3}
        weights |= {"loss": 3, "doubles": 2, "disorder": 3, "range": 2, "exception": 2, "discarded write": 1}
        (fault,) = choice.choices(list(weights), list(weights.values()))
        if fault in ("kill", "power cut", "hours"):
            if not self.life or self.life.acts_left < math.inf:
                return
            self.life.acts_left, self._after_kill = choice.randrange(1, 25), fault
        elif fault == "exception":
            self.mistakes_due[choice.choice(["before feed", "after feed", "measure"])] = choice.randint(1, 2)
        elif fault == "discarded write":
            self.mistakes_due["add"] = 1
        elif fault == "reboot":
            self.wearers[rig].reboot(memory_survives=choice.random() < 0.7)
        else:
            self._until[fault if fault in ("broker", "disk") else (fault, rig)] = now + choice.uniform(0.5, 8)
        if fault == "disk":
            self.disk_sound_at = max(self.disk_sound_at, self._until["disk"] + 2)
        if fault == "broker":
            self.broker_starts += 1
            self.session.reconnect()
            if choice.random() < 0.5:
                self.wearers["qos1"].forgo(self.session.waiting)
                self.session.waiting.clear()
                for queue in self._queued.values():
                    queue.clear()
        self.faults[fault] += 1

    async def _step(self, hit_chance):
        self._carried = 0
        if self.life and self.life.dead:
            self._bury()
        if not self.life and not self.suffers("dead"):
            self.life = Life(self)
        for rig, wearer in self.wearers.items():
            for payload in wearer.step(hit_chance):
                self._send(rig, payload)
            self._pass_on(rig)
        if life := self.life:
            if not life.dead and not life.store.waiting_bytes:
                life.at_risk = [each for each in life.at_risk if each[0] > self.now]
            for task in life.tasks:
                if task.done():
                    task.result()
            for rig in self.wearers:
                still_open = life.alerts.ids(rig)
                self.reopened |= self.acknowledged.intersection(still_open) - self.never_stored
                if still_open and self.choice.random() < 0.05:
                    life.tasks.append(asyncio.create_task(life.acknowledge(rig, still_open[0])))
            life.tasks = [task for task in life.tasks if not task.done() or task.exception()]
        await asyncio.sleep(STEP_S)

    def _send(self, rig, payload):
        if rig == "qos1":
            self._unsent.append(payload)
            if not (self.suffers(("range", rig)) or self.suffers("broker")):
                self.session.waiting += self._unsent
                self._unsent.clear()
            return
        if rig == "qos0":
            self._unheard.add(payload)
        kind = "serial" if rig == "wire" or (rig == "both" and int(self.now / 3) % 2) else "mqtt"
        self.carry((kind, rig), partial(self._arrive, kind, rig), payload)

    def _bury(self):
        for _, rig, payload in self.life.at_risk:
            self.wearers[rig].forgo([payload])
        self.life = None
        self._until["dead"] = self._loop.time() + self.choice.uniform(0.1, 4)
        for rig, wearer in self.wearers.items():
            if self._after_kill == "power cut":
                unsaved = UnsavedHits(self.folder, rig)
                self.excused |= {hit.id for hit in unsaved.open()}
                unsaved.path.unlink(missing_ok=True)
            elif self._after_kill == "hours":
                wearer.rest(3 * 3600)
        if self._after_kill == "hours":
            self._loop.now += 3 * 3600

    def _link(self, kind, rig):
        alive = self.life and not self.life.dead and not (kind == "mqtt" and self.suffers("broker"))
        return self.life.listeners.get((kind, rig)) if alive else None

    def _arrive(self, kind, rig, payload):
        if kind == "mqtt" and rig != "qos0":
            self._queued[rig].append(payload)
            self._pass_on(rig)
        elif (link := self._link(kind, rig)) and kind == "serial":
            link.take(decode_frame(payload), self.now)
        elif link:
            self._unheard.discard(payload)
            self.life.at_risk.append((self.now + UNSAVED_S, rig, payload))
            link.take(payload, None)

    def _pass_on(self, rig):
        """The broker keeps the frames of a service that is away."""
        if rig == "qos1" and (link := self._link("mqtt", rig)):
            self.session.deliver(self.life, link)
        while self._queued[rig] and (link := self._link("mqtt", rig)):
            link.take(self._queued[rig].popleft(), None)

    def err(self, where, error=ArithmeticError):
        """Raise, if a mistake is due there."""
        if self.mistakes_due[where] > 0:
            self.mistakes_due[where] -= 1
            raise error(f"a mistake {where}")


def simulate(folder, seed, faults):
    """Returns the faults by kind, some counts of hits, and all that went wrong."""
    world, databases = World(folder, seed), []
    real_open, real_transaction, real_add = Database.open, Database.transaction, Database.add
    real_feed, real_measure = Pipeline.feed, Window.measure

    def open_quickly(data_dir):
        while len(databases) > 2:
            databases.pop(0).close()
        databases.append(real_open(data_dir))
        databases[-1].connection.execute("PRAGMA synchronous = OFF")
        return databases[-1]

    def transaction(database):
        if world.suffers("disk"):
            raise sqlite3.OperationalError("database or disk is full")
        return real_transaction(database)

    def add(database, message):
        if world.mistakes_due["add"] and message.kind == "alert":
            world.never_stored.add(message.id)
        world.err("add", sqlite3.IntegrityError)
        real_add(database, message)

    def feed(pipeline, block, *levels):
        """It fails where that matters, which is in a hit."""
        if in_a_hit := abs(block.samples).max() > 100:
            world.err("before feed")
        detections = real_feed(pipeline, block, *levels)
        if in_a_hit:
            world.err("after feed")
        return detections

    def measure(window, **options):
        world.err("measure")
        return real_measure(window, **options)

    with ExitStack() as stack:
        stack.enter_context(patch.multiple(driver_module, CROWD=0, BATCH_S_PER_RIG=1))
        stack.enter_context(patch.object(Pipeline, "feed", feed))
        stack.enter_context(patch.object(Window, "measure", measure))
        stack.enter_context(patch.object(Database, "add", add))
        stack.enter_context(patch.object(Database, "open", open_quickly))
        stack.enter_context(patch.object(Database, "transaction", transaction))
        stack.callback(lambda: [database.close() for database in databases])
        for rig in world.wearers:
            stack.callback(UnsavedHits(folder, rig).path.unlink, missing_ok=True)
        stack.enter_context(fake_clock()).run(world.run(faults))

    wearers = world.wearers.values()
    return SimpleNamespace(
        faults=world.faults,
        hits=Counter(hit.rig for wearer in wearers for hit in wearer.hits),
        kept=Counter(hit.rig for wearer in wearers for hit in wearer.hits if wearer.kept(hit)),
        revised=len({each["id"] for each in world.heard if each["revision"]}),
        acknowledged=len(world.acknowledged),
        wrong=judge(wearers, world.heard, world.excused) + [f"opened again: {each}" for each in sorted(world.reopened)],
        wrong_if_strict=judge(wearers, world.heard),
    )


def promising_early():
    """Within this, receipts do not wait for the commit. The simulation has to notice."""

    async def at_once(_store, _write):
        return True

    return patch.object(Store, "committed", at_once)
