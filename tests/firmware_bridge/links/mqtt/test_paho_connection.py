"""What the event loop has to get right when it drives paho, on the loop of each platform."""

import asyncio
import signal
import socket
import ssl
import subprocess
import threading
from contextlib import ExitStack, asynccontextmanager, closing

import pytest

from firmware_bridge.links.mqtt import paho_connection
from firmware_bridge.links.mqtt.paho_connection import PahoConnection
from schemas import platform
from schemas.endpoint import Endpoint
from tests.firmware_bridge.links.mqtt.test_mqtt import until
from tests.support.brokers import Listener, mosquitto
from tests.support.needs import program
from tests.support.processes import wait_for

CONNACK = b"\x20\x02\x00\x00"


@pytest.fixture(params=[asyncio.SelectorEventLoop, platform.new_event_loop], ids=["selector", "native"])
def run(request):
    with asyncio.Runner(loop_factory=request.param) as runner:
        yield runner.run


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as started:
        yield started


@asynccontextmanager
async def opened(endpoint, on_message=lambda _: None, **options):
    connection = PahoConnection(endpoint, on_message, **options)
    async with connection.opened():
        yield connection


@asynccontextmanager
async def answering(data, context=None):
    """The address of a server that answers a CONNECT with `data`, in one write."""

    async def answer(reader, writer):
        with closing(writer):
            await reader.read(1000)
            writer.write(data)
            await reader.read(1000)

    async with await asyncio.start_server(answer, "127.0.0.1", 0, ssl=context) as server:
        yield server.sockets[0].getsockname()


def test_each_alert_is_written_within_the_call(run, broker):
    async def send():
        async with opened(Endpoint.parse(broker.url)) as connection:
            sent = [connection.send("t", b"alert", retain=False) for _ in range(30)]
            wait_for(lambda: len(medic.deliveries) == 30)  # the event loop stands still meanwhile
            return await asyncio.gather(*sent)

    with Listener(broker.port, ["t"]) as medic:
        assert run(send()) == [True] * 30


def test_a_write_that_the_socket_cannot_take_goes_on_when_there_is_room(run, broker):
    async def send():
        async with opened(Endpoint.parse(broker.url)) as connection:
            broker.process.send_signal(signal.SIGSTOP)
            sent = [connection.send("t", bytes(2**20), retain=False) for _ in range(20)]
            assert connection.congested
            broker.process.send_signal(signal.SIGCONT)
            return all(await asyncio.gather(*sent)), connection.congested

    assert run(send()) == (True, False)


def test_messages_that_share_a_tls_record_all_arrive_without_further_traffic(run, tmp_path):
    cert, key = tmp_path / "server.crt", tmp_path / "server.key"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test -addext"
    command = [program("openssl"), *options.split(), "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    context, came = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(cert, key)

    async def receive():
        async with (
            answering(CONNACK + b"".join(b"\x30\x04\x00\x01t%c" % n for n in range(100)), context) as address,
            opened(Endpoint(*address, tls=True, ca_file=cert), came.append, messages_per_turn=4),
        ):
            await until(lambda: len(came) == 100)

    run(receive())
    assert [message.payload[0] for message in came] == list(range(100))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"SSH-2.0-", "does not speak MQTT"),
        (b"HTTP/1.1 400 Bad Request" + bytes(100), "does not speak MQTT"),
        (b"\x30\xff\xff\xff\xff\x01", "does not speak MQTT"),
        (b"\x30\x03\x00\x09t", "does not speak MQTT"),
        (b"\x20\x02\x00\x01", "does not speak MQTT 3.1.1"),
        (b"\x20\x02\x00\x04", "Bad user name or password"),
        (b"\x20\x02\x00\x05", "Not authorized"),
        (b"", "does not answer"),
    ],
)
async def test_why_no_connection_was_made_is_named(answer, cause, monkeypatch):
    monkeypatch.setattr(paho_connection, "TIMEOUT_S", 0.5)
    async with answering(answer) as address:
        with pytest.raises(ConnectionError, match=cause):
            async with opened(Endpoint(*address)):
                pass


async def test_a_will_is_published_when_its_owner_hangs_but_not_while_it_idles_or_when_it_leaves(broker, monkeypatch):
    monkeypatch.setattr(paho_connection, "WILL_KEEPALIVE_S", 2)
    endpoint = Endpoint.parse(broker.url)
    with Listener(broker.port, ["will"]) as listener:
        async with opened(endpoint, will=("will", b"left")) as idle:
            await asyncio.sleep(5)
            assert await idle.ping()
        async with opened(endpoint, will=("will", b"hung")):
            wait_for(lambda: listener.deliveries)  # the event loop stands still meanwhile
    assert [each.payload for each in listener.deliveries] == [b"hung"]


async def test_an_attempt_that_is_given_up_takes_no_session_over(monkeypatch):
    given_up, create_connection = threading.Event(), socket.create_connection

    def slowly(*arguments, **options):
        given_up.wait()
        return create_connection(*arguments, **options)

    monkeypatch.setattr(socket, "create_connection", slowly)
    with socket.create_server(("127.0.0.1", 0)) as server:
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.2), opened(Endpoint(*server.getsockname()), session="rig"):
                pass
        given_up.set()
        server.settimeout(30)
        with server.accept()[0] as late:
            late.settimeout(30)
            assert late.recv(100) == b""


def test_a_descriptor_beyond_the_limit_of_select_works(run, broker):
    async def send():
        async with opened(Endpoint.parse(broker.url)) as connection:
            return await connection.send("t", b"alert", retain=False)

    platform.allow_open_files(2048)
    with ExitStack() as others:
        for _ in range(1030):
            others.enter_context(socket.socket())
        assert run(send())
