"""The C device library, compiled and driven through ctypes, with the interface of `BurstEmulator`."""

import ctypes
import subprocess
import tempfile
from ctypes import c_bool, c_int16, c_size_t, c_uint8, c_uint16, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path

import numpy as np

from firmware_bridge.wire.emulator import BurstConfig, DeviceStatus, Emulator
from firmware_bridge.wire.frames import MAX_FRAME_BYTES, decode_frame, encode_frame
from firmware_bridge.wire.receipts import encode_receipt
from tests.support.needs import ROOT, program

DEVICE = ROOT / "firmware_bridge/device"
SOURCES = [DEVICE / "headstream_frame.c", DEVICE / "bursts/headstream_bursts.c"]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
INCLUDES = ["-I", DEVICE, "-I", DEVICE / "bursts"]

_POINTER, _SIZE = c_void_p, c_size_t
_SIGNATURES = {
    "board_start": (
        c_bool,
        [_POINTER, c_uint32, c_uint16, c_uint8, _POINTER, c_uint32, _POINTER, _POINTER, c_uint16, c_uint32],
    ),
    "board_sample": (None, [_POINTER, _POINTER, _POINTER, _SIZE]),
    "board_kept": (_SIZE, [_POINTER, _SIZE, _POINTER, _SIZE]),
    "headstream_skip": (None, [_POINTER, c_uint32]),
    "headstream_link_up": (None, [_POINTER]),
    "headstream_next_frame": (_SIZE, [_POINTER, c_uint64, _POINTER, _SIZE]),
    "headstream_next_stream": (_SIZE, [_POINTER, c_uint64, _POINTER, _SIZE]),
    "headstream_take_receipt": (None, [_POINTER, _POINTER, _SIZE]),
    "headstream_take_stream": (None, [_POINTER, _POINTER, _SIZE]),
}


@cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        path, board = Path(folder, "device.so"), Path(__file__).with_suffix(".c")
        command = [program("gcc"), *STRICT, *INCLUDES, "-O2", "-shared", "-fPIC", *SOURCES, board, "-o", path]
        subprocess.run(command, check=True)
        loaded = ctypes.CDLL(str(path))
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    return loaded


class _Public(ctypes.Structure):
    """How `headstream_device` begins."""

    _fields_ = (("status", c_uint8 * 4), ("kept_frames", c_uint16), ("dropped_frames", c_uint32))


class CDevice:
    """Its clock is that of its samples: time passes only in `sample` and `skip`.

    Beyond the emulator's interface it has the library's own, in bytes: `next_bytes` and `take_bytes`.
    """

    def __init__(self, rig, boot_id=None, config=None):
        self._rig, self._config, self._c = rig, config or BurstConfig.of(rig), library()
        self._board = ctypes.create_string_buffer(c_size_t.in_dll(self._c, "board_bytes").value)
        self._public = _Public.from_buffer(self._board)
        self._out = ctypes.create_string_buffer(2 * MAX_FRAME_BYTES)
        slot_count, slot_bytes = self._config.slot_count, c_size_t.in_dll(self._c, "slot_bytes").value
        self.slots = np.empty(slot_count * slot_bytes, np.uint8)
        self.counts = np.empty((slot_count, self._config.frame_samples, len(rig.sensors), 3), c_int16)
        self._status = DeviceStatus()
        self.reboot(boot_id, memory_survives=False)

    boot_id = property(lambda self: self._stream.boot_id)
    clock_s = property(lambda self: self._stream.clock_s)
    index = property(lambda self: self._stream.index)
    kept_frames = property(lambda self: self._public.kept_frames)
    dropped_frames = property(lambda self: self._public.dropped_frames)

    @property
    def status(self):
        return self._status

    @status.setter
    def status(self, status):
        self._status = status
        self._public.status[:] = encode_frame(status.stamp(self._stream.heartbeat()))[20:24]

    @property
    def kept(self):
        payloads = (self._written(self._c.board_kept, number) for number in range(self._config.slot_count))
        return [decode_frame(payload) for payload in payloads if payload]

    def reboot(self, boot_id=None, *, memory_survives=True):
        """Kept frames survive with the memory, and no other sample does. Memory that is lost holds noise."""
        self._stream, config = Emulator(self._rig, boot_id), self._config
        if not memory_survives:
            for array in (self.slots, self.counts.view(np.uint8)):
                array[:] = np.random.default_rng(self.boot_id).integers(0, 256, array.shape, np.uint8)
        scales = (c_uint32 * len(config.micro_g_per_count))(*config.micro_g_per_count)
        sampling = config.sample_rate_hz, config.frame_samples, len(scales), scales, config.trigger_milli_g
        memory = self.slots.ctypes.data, self.counts.ctypes.data, config.slot_count
        if not self._c.board_start(self._board, *sampling, *memory, self.boot_id):
            raise ValueError(f"the library refuses {config}")
        self.status = self._status

    def sample(self, samples, period_s=None):
        frame, period_us = self._stream.frame(samples, period_s), 1e6 * (period_s or 1 / self._rig.sample_rate_hz)
        clocks_us = frame.clock_us + np.rint(np.arange(len(samples)) * period_us).astype(np.int64)
        self._c.board_sample(self._board, frame.counts.tobytes(), clocks_us.tobytes(), len(samples))

    def skip(self, count, period_s=None):
        self._stream.skip(count, period_s)
        self._c.headstream_skip(self._board, count)

    def set_clock(self, clock_s):
        self._stream.clock_s = clock_s

    def link_up(self):
        self._c.headstream_link_up(self._board)

    def next_bytes(self, stream=False):
        """The frame that is due, for MQTT or as a `stream` for serial and BLE. Empty if none is."""
        function = self._c.headstream_next_stream if stream else self._c.headstream_next_frame
        return self._written(function, round(self.clock_s * 1e6))

    def take_bytes(self, data, stream=False):
        (self._c.headstream_take_stream if stream else self._c.headstream_take_receipt)(self._board, data, len(data))

    def next_frame(self):
        return decode_frame(payload) if (payload := self.next_bytes()) else None

    def take_receipt(self, receipt):
        self.take_bytes(encode_receipt(receipt))

    def _written(self, function, argument):
        return ctypes.string_at(self._out, function(self._board, argument, self._out, len(self._out)))
