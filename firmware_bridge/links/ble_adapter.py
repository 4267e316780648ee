"""Shares a Bluetooth adapter: one scan for all the rigs that are wanted, and one connection attempt at a time."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from weakref import WeakValueDictionary

from bleak import BleakAdapter, BleakScanner
from bleak.args.bluez import BlueZAdapterArgs, BlueZScannerArgs
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError, BleakCharacteristicNotFoundError, BleakDBusError, BleakError

from firmware_bridge.tasks import wait_at_most

UART_SERVICE = "6e400001-b5a3-f393-e0a9-e50e24dcca9e"
SCAN_S = 3.0
ANSWER_S = 5.0
_NO_DAEMON = ("ServiceUnknown", "NameHasNoOwner", "NoReply")

Matches = Callable[[str, str | None], bool]
"""Takes a device's address and name."""


@dataclass(eq=False)
class _Search:
    matches: Matches
    device: BLEDevice | None = None


class BleAdapter:
    """A scan ends as soon as any wanted device is heard, so an absent one keeps nobody waiting.

    Only Linux has adapters with a `name`. Without one, the first adapter that is on serves.
    """

    def __init__(self, name: str | None) -> None:
        self._name = name
        self._turns = asyncio.Lock()
        self._searches: list[_Search] = []
        self._heard: dict[str, tuple[BLEDevice, str | None]] = {}
        self._found = asyncio.Event()

    @asynccontextmanager
    async def turn(self, matches: Matches) -> AsyncIterator[BLEDevice | None]:
        """Find a device, and keep the adapter while the caller connects to it. Gives None if it is not about."""
        search = _Search(matches)
        self._searches.append(search)
        try:
            # BlueZ reports a device only when its advertisement changes, so a scan under way may not do so again.
            for device, name in self._heard.values():
                self._offer(device, name)
            give_up_s = time.monotonic() + SCAN_S
            while True:
                async with self._turns:
                    if not any(other.device for other in self._searches):
                        if time.monotonic() >= give_up_s:
                            for device in await self.connected():
                                self._offer(device, device.name)
                            yield search.device
                            return
                        await self._scan(give_up_s - time.monotonic())
                    if search.device:
                        yield search.device
                        return
        finally:
            self._searches.remove(search)

    def scanner(self, on_advertisement: Callable[[BLEDevice, AdvertisementData], None] | None = None) -> BleakScanner:
        choice: BlueZScannerArgs = {"adapter": self._name} if self._name else {}
        return BleakScanner(on_advertisement, bluez=choice)

    async def _scan(self, seconds: float) -> None:
        self._found.clear()
        try:
            async with asyncio.timeout(seconds + ANSWER_S):
                if self._name:
                    # Raises only if bleak knows of no working adapter at all, so that forgetting them costs no link.
                    await BleakAdapter.get()
                async with self.scanner(self._advertised):
                    await wait_at_most(seconds, self._found)
        except BleakBluetoothNotAvailableError:
            _forget_adapters()
            raise
        finally:
            self._heard.clear()

    async def connected(self) -> list[BLEDevice]:
        """The system keeps a link up after its user has crashed, and a connected device does not advertise."""
        choice: BlueZAdapterArgs = {"adapter": self._name} if self._name else {}
        with suppress(NotImplementedError):
            async with asyncio.timeout(ANSWER_S):
                return await (await BleakAdapter.get(bluez=choice)).get_connected_devices([UART_SERVICE])
        return []

    def _advertised(self, device: BLEDevice, advertisement: AdvertisementData) -> None:
        name = advertisement.local_name or device.name
        self._heard[device.address] = device, name
        self._offer(device, name)

    def _offer(self, device: BLEDevice, name: str | None) -> None:
        for search in self._searches:
            if search.device is None and search.matches(device.address, name):
                search.device = device
                self._found.set()


_adapters: WeakValueDictionary[tuple[asyncio.AbstractEventLoop, str | None], BleAdapter] = WeakValueDictionary()


def shared_adapter(name: str | None) -> BleAdapter:
    """The running loop's adapter of that name, which lasts while anyone holds it."""
    return _adapters.setdefault((asyncio.get_running_loop(), name), BleAdapter(name))


@contextmanager
def plain_errors(subject: str) -> Iterator[None]:
    """Turn bleak's errors into a `ConnectionError` with the cause and the remedy. `subject` is what was being asked."""
    try:
        yield
    except (FileNotFoundError, ConnectionRefusedError) as error:
        raise ConnectionError("Bluetooth is not available: D-Bus is not running; start it and bluetoothd") from error
    except BleakCharacteristicNotFoundError as error:
        raise ConnectionError(f"{subject} has no Nordic UART Service; check its firmware") from error
    except BleakError as error:
        if isinstance(error, BleakDBusError) and error.dbus_error.endswith(_NO_DAEMON):
            raise ConnectionError("Bluetooth is not available: bluetoothd is not running; start it") from error
        raise ConnectionError(f"{subject}: {error.args[0] if len(error.args) == 2 else error}") from error
    except TimeoutError as error:
        raise ConnectionError(f"{subject} did not answer in time; move it nearer, or restart it") from error


def _forget_adapters() -> None:
    """Have bleak list BlueZ's objects afresh on its next call. This ends every Bluetooth link of the running loop.

    It is the only place that reaches into bleak's private attributes. On Linux, bleak lists BlueZ's objects once for
    each D-Bus connection and then follows signals, but it drops the signals that arrive together with the list. An
    adapter that comes up just then, as when the machine starts, stays missing for as long as the process lives. bleak
    has no public way to ask for the list again.

    With a bleak whose insides differ it does nothing, so that only this remedy is lost. A test shows when that is so.
    """
    with suppress(KeyError, AttributeError):  # only on Linux has bleak loaded this module
        managers = sys.modules["bleak.backends.bluezdbus.manager"]._global_instances
        manager = managers.get(asyncio.get_running_loop())
        if manager and manager._bus and manager._bus_watcher_task:
            manager._bus_watcher_task.cancel()  # or it would log a lost connection at every attempt
            manager._bus.disconnect()
