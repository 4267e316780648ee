"""Serial cables made of pseudo-terminals."""

import fcntl
import os
import select
import struct
import termios
import threading
import tty
from contextlib import contextmanager, suppress

from cobs import cobs

from firmware_bridge.wire.receipts import RECEIPT_BYTES, ReceiptError, decode_receipt
from tests.support.processes import wait_for


class ReceiptDecoder:
    """A device's side: finds the receipts in bytes that are cut anywhere, and passes over all else."""

    _ENCODED_BYTES = RECEIPT_BYTES + 1

    def __init__(self):
        self._pending = b""

    def feed(self, data):
        *ended, rest = (self._pending + data).split(b"\0")
        self._pending = rest[-self._ENCODED_BYTES :]
        receipts = []
        for segment in ended:
            with suppress(cobs.DecodeError, ReceiptError):
                receipts.append(decode_receipt(cobs.decode(segment[-self._ENCODED_BYTES :])))
        return receipts


class Cable:
    """`port` is a link that comes and goes with the plug, as those in /dev/serial/by-id do. The test is the device."""

    def __init__(self, folder, name="tty"):
        self._link = folder / name
        self.port = str(self._link)
        self.entry = {"source": "serial", "port": self.port}
        self.device_end = None
        self._receipts = ReceiptDecoder()

    def plug(self):
        self.device_end, self._host_end = os.openpty()
        tty.setraw(self._host_end)
        # In packet mode each read starts with a status byte, which tells when the host has flushed its input.
        fcntl.ioctl(self.device_end, termios.TIOCPKT, struct.pack("i", 1))
        self._link.symlink_to(os.ttyname(self._host_end))
        return self

    def unplug(self):
        if self.device_end is not None:
            self._link.unlink()
            os.close(self.device_end)
            os.close(self._host_end)
            self.device_end = None

    def drop(self):
        """The plug is pulled for a moment."""
        self.unplug()
        self.plug()

    @contextmanager
    def not_reading(self):
        """The host's writes block, as they do on USB when the firmware never reads."""
        termios.tcflow(self._host_end, termios.TCOOFF)
        yield
        termios.tcflow(self._host_end, termios.TCOON)

    def wait_connected(self):
        """Until the port is next opened. That discards whatever was written before."""
        wait_for(lambda: self._packet()[0] & termios.TIOCPKT_FLUSHREAD, "the port to be opened", 120)

    def write(self, data):
        while data:
            data = data[os.write(self.device_end, data) :]

    def read(self):
        """What the host has written, or nothing after a moment."""
        return self._packet()[1:]

    def receipts(self):
        """Those that the host has written since the last call, or none after a moment."""
        return self._receipts.feed(self.read())

    def _packet(self):
        return os.read(self.device_end, 65536) if select.select([self.device_end], [], [], 0.02)[0] else b"\0"

    __enter__ = plug

    def __exit__(self, *_):
        self.unplug()


class NullModem:
    """What is written to `port` goes to `cable`, or to anything else with a `write`."""

    def __init__(self, folder, cable, name="null-modem"):
        self._own, self._cable = Cable(folder, name), cable
        self.port = self._own.port
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._pump, daemon=True)

    def _pump(self):
        while (data := self._own.read()) or not self._done.is_set():
            self._cable.write(data)

    def __enter__(self):
        self._own.plug()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join(30)
        self._own.unplug()
