"""A rig on Bluetooth LE, which sends notifications of the Nordic UART Service."""

import asyncio
import time
from contextlib import suppress

from bleak import BleakClient

from firmware_bridge.links import source
from firmware_bridge.links.ble_adapter import plain_errors, shared_adapter
from firmware_bridge.links.source import Source
from firmware_bridge.tasks import wait_at_most

UART_RX = "6e400002-b5a3-f393-e0a9-e50e24dcca9e"
UART_TX = "6e400003-b5a3-f393-e0a9-e50e24dcca9e"
CONNECT_S = 10.0
STREAM_SILENCE_S = 2.0
"""The limit for a device that has been streaming without heartbeats. If bluetoothd dies, silence is the only sign."""

_ROUND_S = 0.25
_STREAMING_S = 1.0
_DISCONNECT_S = 2.0
_WRITE_S = 5.0

_addresses: dict["BleSource", str] = {}
"""Of the device that each source of this process is connected to."""


class BleSource(Source):
    remedy_for_garbage = "check format in the site file"
    _rest_s = 0.0
    _client: BleakClient

    @property
    def other_problems(self) -> list[str]:
        # The site file cannot show it if one rig gives a device's name and another its address. Both go on reading,
        # since either athlete may be the one who wears it.
        address = _addresses.get(self)
        return super().other_problems + [
            f"Rig {other._site_rig.id} reads the same device, {address}, so one athlete's hits are reported for both; "
            "give each rig its own address"
            for other, its_address in _addresses.items()
            if its_address == address and other is not self
        ]

    async def _listen(self) -> None:
        # A device that keeps the adapter busy and then fails leaves it to the others for as long.
        await asyncio.sleep(self._rest_s)
        self._rest_s = 0.0
        wanted = self._site_rig.device or ""
        dropped = asyncio.Event()
        client = None
        try:
            with plain_errors(wanted):
                async with shared_adapter(self._site_rig.adapter).turn(self._matches) as device:
                    if device is None:
                        remedy = "check that it is on, near and not in use elsewhere"
                        raise ConnectionError(f"{wanted} was not found; {remedy}")
                    client = self._client = BleakClient(device, lambda _: dropped.set(), timeout=CONNECT_S)
                    await self._subscribe(client)
                dropped.clear()
                _addresses[self] = device.address
                self._opened()
                await self._await_silence(client, dropped)
        finally:
            _addresses.pop(self, None)
            if client is not None:
                with suppress(Exception):
                    async with asyncio.timeout(_DISCONNECT_S):
                        await client.disconnect()

    async def _write(self, data: bytes) -> None:
        characteristic = self._client.services.get_characteristic(UART_RX)
        if characteristic is None:
            raise ConnectionError("its Nordic UART Service has no RX characteristic")
        async with asyncio.timeout(_WRITE_S):
            # A write with a response cannot overrun the device, so it is preferred.
            await self._client.write_gatt_char(characteristic, data, response="write" in characteristic.properties)

    def _matches(self, address: str, name: str | None) -> bool:
        if self._site_rig.address:
            return address.casefold() == self._site_rig.address.casefold()
        return name == self._site_rig.name

    async def _subscribe(self, client: BleakClient) -> None:
        began_s = time.monotonic()
        try:
            async with asyncio.timeout(CONNECT_S):
                await client.connect()
                await client.start_notify(UART_TX, lambda _, data: self._receive(bytes(data), time.monotonic()))
        except Exception:
            self._rest_s = time.monotonic() - began_s
            raise

    async def _await_silence(self, client: BleakClient, dropped: asyncio.Event) -> None:
        """Return on silence. It is counted in rounds, so that a stall of the event loop is not taken for it."""
        quiet_s = busy_s = 0.0
        streamed = False
        while quiet_s < (STREAM_SILENCE_S if streamed and not self._sends_heartbeats else source.SILENCE_S):
            heard_s = self._heard_s
            await wait_at_most(_ROUND_S, dropped)
            if dropped.is_set() or not client.is_connected:
                raise ConnectionError("the Bluetooth link dropped")
            quiet_s, busy_s = (quiet_s + _ROUND_S, 0.0) if self._heard_s == heard_s else (0.0, busy_s + _ROUND_S)
            streamed |= busy_s >= _STREAMING_S
