"""A stand-in for bluetoothd on a private D-Bus, which unmodified bleak takes for the real one.

It runs as a process of its own, so that it can be killed. It takes orders on standard input, a line each, and names
on standard output every device that a client subscribes to, and the adapter once it is hidden. What a client writes
to a device follows that device's name, in hexadecimal.
"""

import asyncio
import os
import subprocess
import sys
import tempfile
import threading
from collections import Counter, defaultdict
from itertools import count
from pathlib import Path

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus

ADDRESS = "C0:FF:EE:00:00:01"
ADAPTER, SECOND_ADAPTER = "/org/bluez/hci0", "/org/bluez/hci1"
UART, UART_RX, UART_TX = (f"6e40000{digit}-b5a3-f393-e0a9-e50e24dcca9e" for digit in "123")
BATTERY, BATTERY_LEVEL = (f"0000{number}-0000-1000-8000-00805f9b34fb" for number in ("180f", "2a19"))
DEVICE, CHARACTERISTIC = "org.bluez.Device1", "org.bluez.GattCharacteristic1"
SERVICE_PATH, TX_PATH, RX_PATH = "/service0010", "/service0010/char0011", "/service0010/char0014"
SIGNATURES = {str: "s", bool: "b", int: "n", list: "as", bytes: "ay"}
BUS_CONFIG = """<busconfig><listen>unix:path={}</listen><auth>EXTERNAL</auth><policy context="default">
<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


class Bluez:
    """`devices` gives names by address. Clients need `env` in their environment.

    A device named "Kettle" has no UART, and one named "Deaf" has no RX characteristic. One named "Far" brings a
    second adapter, hci1, which alone can reach it.
    """

    def __init__(self, dbus_daemon, devices=None):
        self._program = dbus_daemon
        self._devices = devices or {ADDRESS: "Guard"}
        self._subscriptions = Counter()
        self._written = defaultdict(bytes)
        self._changed = threading.Condition()
        self._daemon = None
        self.entry = {"source": "ble", "address": ADDRESS}

    def __enter__(self):
        # The test's own folder may be too deep for a socket's name.
        self._folder = tempfile.TemporaryDirectory()
        config = Path(self._folder.name, "bus.conf")
        config.write_text(BUS_CONFIG.format(config.with_name("bus")))
        command = [self._program, f"--config-file={config}", "--nofork", "--print-address"]
        self._bus = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.env = {"DBUS_SYSTEM_BUS_ADDRESS": self._bus.stdout.readline().strip()}
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self._bus.kill()
        self._bus.communicate()
        self._folder.cleanup()

    def start(self):
        command = [sys.executable, "-Pu", __file__, *(f"{address}={name}" for address, name in self._devices.items())]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        self._daemon = subprocess.Popen(command, env=os.environ | self.env, **pipes)
        assert self._daemon.stdout.readline() == "ready\n"
        threading.Thread(target=self._listen, args=[self._daemon.stdout], daemon=True).start()

    def kill(self):
        if self._daemon:
            self._daemon.kill()
            self._daemon.wait()
            self._daemon.stdin.close()
            self._daemon = None

    def wait_connected(self, address=ADDRESS):
        """Until a client next subscribes to the device."""
        with self._changed:
            assert self._changed.wait_for(lambda: self._subscriptions[address], 120), f"nobody connected to {address}"
            self._subscriptions[address] -= 1

    def write(self, data, address=ADDRESS, size=244):
        """Notify, in pieces of `size` bytes. With no subscriber they are lost."""
        for first in range(0, len(data), size):
            self._daemon.stdin.write(f"{address} {data[first : first + size].hex()}\n")

    def read(self, address=ADDRESS):
        """What clients have written to the device, or nothing after a moment."""
        with self._changed:
            self._changed.wait_for(lambda: address in self._written, 0.02)
            return self._written.pop(address, b"")

    def receipts(self, address=ADDRESS):
        """Those written since the last call, or none after a moment."""
        # Imported here, since the daemon runs without the project on its path.
        from tests.support.ptys import ReceiptDecoder

        return ReceiptDecoder().feed(self.read(address))

    def drop(self, address=ADDRESS):
        """The device goes out of range for a moment."""
        self._daemon.stdin.write(f"{address} drop\n")

    def hide_adapter(self):
        """The next listing of objects lacks the adapter, and no signal makes up for it."""
        self._daemon.stdin.write("adapter hide\n")
        self.wait_connected("adapter")

    def _listen(self, lines):
        with lines:
            for line in lines:
                address, *written = line.split()
                with self._changed:
                    if written:
                        self._written[address] += bytes.fromhex(*written)
                    else:
                        self._subscriptions[address] += 1
                    self._changed.notify_all()


def _variants(values):
    return {
        name: Variant("o" if name in ("Adapter", "Device", "Service") else SIGNATURES[type(value)], value)
        for name, value in values.items()
    }


class _Daemon:
    def __init__(self, bus, names):
        self._bus, self._names = bus, names
        self._objects = {}
        self._hidden = False
        self._scanning, self._notifying = set(), set()

    def _adapter(self, address):
        return SECOND_ADAPTER if self._names[address] == "Far" else ADAPTER

    def _path(self, address):
        return f"{self._adapter(address)}/dev_{address.replace(':', '_')}"

    async def run(self):
        self._bus.add_message_handler(self._answer)
        await self._bus.request_name("org.bluez")
        for adapter in {ADAPTER, *map(self._adapter, self._names)}:
            self._add(adapter, "org.bluez.Adapter1", Powered=True, Roles=["central"])
        advertising = asyncio.create_task(self._advertise())
        orders = asyncio.StreamReader()
        await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
        print("ready")
        sent = count()
        async for line in orders:
            address, order = line.decode().split()
            if order == "drop":
                self._disconnect(self._path(address))
            elif order == "hide":
                self._hidden = True
                print(address)
            elif self._path(address) in self._notifying:
                self._change(self._path(address) + TX_PATH, CHARACTERISTIC, Value=bytes.fromhex(order))
                # dbus-fast drops a connection whose socket is full, so let the bus catch up now and then.
                if next(sent) % 16 == 0:
                    await self._bus.call(Message("org.freedesktop.DBus", "/", "org.freedesktop.DBus.Peer", "Ping"))
        advertising.cancel()

    async def _advertise(self):
        while True:
            await asyncio.sleep(0.05)
            for address, name in self._names.items():
                if self._adapter(address) not in self._scanning:
                    continue
                if (known := self._objects.get(self._path(address))) is None:
                    state = {"Connected": False, "ServicesResolved": False, "Paired": False, "RSSI": -60}
                    names = {"Address": address, "Name": name, "Alias": name, "UUIDs": [self._uuids(address)[0]]}
                    self._add(self._path(address), DEVICE, Adapter=self._adapter(address), **names, **state)
                elif not known[DEVICE]["Connected"].value:
                    self._change(self._path(address), DEVICE, RSSI=-121 - known[DEVICE]["RSSI"].value)

    def _uuids(self, address):
        return (BATTERY, BATTERY_LEVEL) if self._names[address] == "Kettle" else (UART, UART_TX)

    def _answer(self, call):
        if call.message_type != MessageType.METHOD_CALL:
            return None
        if call.member == "GetManagedObjects":
            listed, self._hidden = {} if self._hidden else self._objects, False
            return Message.new_method_return(call, "a{oa{sa{sv}}}", [listed])
        if call.path not in self._objects:
            return Message.new_error(call, "org.freedesktop.DBus.Error.UnknownObject", call.path)
        device = call.path.partition(SERVICE_PATH)[0]
        address = device[-17:].replace("_", ":")
        match call.member:
            case "StartDiscovery":
                self._scanning.add(call.path)
            case "StopDiscovery":
                self._scanning.discard(call.path)
            case "Connect":
                service, characteristic = self._uuids(address)
                self._change(device, DEVICE, Connected=True)
                self._add(device + SERVICE_PATH, "org.bluez.GattService1", UUID=service, Device=device, Primary=True)
                values = {"UUID": characteristic, "Service": device + SERVICE_PATH, "Flags": ["notify"], "Value": b""}
                self._add(device + TX_PATH, CHARACTERISTIC, **values)
                if service == UART and self._names[address] != "Deaf":
                    self._add(device + RX_PATH, CHARACTERISTIC, **values | {"UUID": UART_RX, "Flags": ["write"]})
                self._change(device, DEVICE, ServicesResolved=True)
            case "Disconnect":
                self._disconnect(device)
            case "StartNotify":
                self._notifying.add(device)
                print(address)
            case "WriteValue" if call.path.endswith(RX_PATH):
                print(address, call.body[0].hex())
        return Message.new_method_return(call)

    def _disconnect(self, device):
        self._notifying.discard(device)
        self._change(device, DEVICE, ServicesResolved=False, Connected=False)
        for path in (device + TX_PATH, device + RX_PATH, device + SERVICE_PATH):
            if interfaces := self._objects.pop(path, None):
                self._signal("/", "ObjectManager", "InterfacesRemoved", "oas", path, list(interfaces))

    def _add(self, path, interface, **values):
        self._objects[path] = {interface: _variants(values)}
        self._signal("/", "ObjectManager", "InterfacesAdded", "oa{sa{sv}}", path, self._objects[path])

    def _change(self, path, interface, **values):
        self._objects[path][interface] |= _variants(values)
        self._signal(path, "Properties", "PropertiesChanged", "sa{sv}as", interface, _variants(values), [])

    def _signal(self, path, interface, member, signature, *body):
        self._bus.send(Message.new_signal(path, f"org.freedesktop.DBus.{interface}", member, signature, [*body]))


async def _main():
    bus = await MessageBus(bus_address=os.environ["DBUS_SYSTEM_BUS_ADDRESS"]).connect()
    await _Daemon(bus, dict(each.split("=", 1) for each in sys.argv[1:])).run()


if __name__ == "__main__":
    asyncio.run(_main())
