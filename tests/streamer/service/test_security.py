"""Each role is refused what it may not do, on both brokers. Secrets and health data stay in."""

import asyncio
import os
import subprocess
from base64 import b64encode
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import psutil
import pytest
from paho.mqtt.client import WebsocketConnectionError

from firmware_bridge.links.mqtt.connection import tls_context
from schemas import topics
from schemas.endpoint import Endpoint
from schemas.site import Site
from streamer.service.metrics import serve_metrics
from streamer.service.processes.broker_config import Account
from streamer.service.scheduler import Scheduler
from streamer.service.worker import Worker
from streamer.simulation.presets import helmet
from tests.support.athlete import Athlete
from tests.support.brokers import Listener, embedded, mosquitto
from tests.support.needs import free_port, program
from tests.support.processes import Command, Serve, wait_for, write_site

PASSWORDS = {"p1": 'se"cret\\$one é', "viewer": "secret-two", "medic": "secret-three", "service": "secret-four"}
ROLES = {"p1": "device", "viewer": "viewer", "medic": "medic"}
USERS = [{"name": name, "role": role, "password_env": f"WORD_{name.upper()}"} for name, role in ROLES.items()]
ENVIRONMENT = {f"WORD_{name.upper()}": word for name, word in PASSWORDS.items()}
MAY_PUBLISH = {
    "p1": {"headstream/rig/p1/raw"},
    "viewer": set(),
    "medic": {"headstream/rig/p1/ack", "headstream/rig/p2/ack", topics.HISTORY_REQUEST, topics.CHANGE, topics.QUERY},
}
KINDS = ("raw", "receipt", "motion", "alert", "impact", "status", "ack", "review")
GENERAL = {
    *(topics.rig(rig, kind) for rig in ("p1", "p2") for kind in KINDS),
    *(topics.worker_status("w"), topics.HISTORY_REQUEST, topics.history_reply("t"), topics.ROSTER),
    "headstream-json/rig/p1/alert",
}
TOPICS = GENERAL | {topics.CHANGE, topics.QUERY, topics.ASSESSMENTS, topics.outcome("t"), topics.answer("t")}
MAY_READ = {"p1": {"headstream/rig/p1/receipt"}, "viewer": GENERAL, "medic": TOPICS}
EVERYTHING = ["headstream/#", "headstream-json/#", "headstream-medic/#"]


def login(name):
    return name, PASSWORDS[name]


def with_accounts(kind, folder):
    accounts = [Account(name, ROLES.get(name, "service"), word) for name, word in PASSWORDS.items()]
    return mosquitto(folder, passwords=PASSWORDS) if kind == "mosquitto" else embedded(folder, accounts)


@pytest.fixture(scope="module", params=["mosquitto", "embedded"])
def guarded(request, tmp_path_factory):
    """The port of a broker with accounts, and the service on it."""
    folder, port = tmp_path_factory.mktemp("guarded"), free_port()
    if request.param == "embedded":
        site = write_site(folder, ["p1", "p2"], broker={"port": port}, users=USERS)
        with Serve(site, env=ENVIRONMENT).wait_online() as service:
            yield port, service
        return
    with mosquitto(folder, passwords=PASSWORDS) as broker:
        account = {"url": broker.url, "username": "service", "password_env": "WORD_SERVICE"}
        with Serve(write_site(folder, ["p1", "p2"], broker=account), env=ENVIRONMENT).wait_online() as service:
            yield broker.port, service


@pytest.mark.parametrize("account", [None, ("medic", "wrong"), ("nobody", "secret-two")])
def test_strangers_are_turned_away(guarded, account):
    with Listener(guarded[0], login=account) as stranger:
        assert stranger.refusal == "Not authorized"


@pytest.mark.parametrize("name", ROLES)
def test_a_role_publishes_only_what_it_may(guarded, name):
    port, mark = guarded[0], f"from {name}".encode()
    with Listener(port, EVERYTHING, qos=0, login=login("medic")) as witness:
        for qos in (0, 1):
            with Listener(port, [], login=login(name)) as client:
                for topic in TOPICS:
                    client.publish(topic, mark, qos, retain=topic.endswith("status")).wait_for_publish(0.05)
        with Listener(port, [], login=login(name), will=("headstream/rig/p1/alert", mark, 1, True)) as dying:
            dying.client.loop_stop()
            if link := dying.client.socket():
                link.close()
        # Two more statuses from the service show that the broker has had time to pass on all of the above.
        count = len(witness.deliveries)
        wait_for(lambda: sum(each.topic.endswith("p1/status") for each in witness.deliveries[count:]) > 2)
    with Listener(port, EVERYTHING, login=login("medic")) as late:
        wait_for(lambda: any(not each.retained for each in late.deliveries))
    passed = {each.topic for each in witness.deliveries + late.deliveries if each.payload == mark}
    assert passed == MAY_PUBLISH[name]


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_a_role_reads_only_what_it_may_whether_live_or_retained(kind, tmp_path):
    filters = ["#", "+/#", "+/+", "+/+/+", "$MQTT/sub/#", *EVERYTHING, *TOPICS]
    with with_accounts(kind, tmp_path) as broker, ExitStack() as stack:

        def connect(name, wanted, qos=0):
            return stack.enter_context(Listener(broker.port, wanted, qos=qos, login=login(name)))

        def publish(payload, retain):
            for topic in TOPICS:
                service.publish(topic, payload, retain=retain).wait_for_publish()

        def heard(reader, payload):
            return {each.topic for each in list(reader.deliveries) if each.payload == payload}

        service = connect("service", [])
        publish(b"retained", retain=True)
        readers = [(name, connect(name, filters, qos)) for name in ROLES for qos in (0, 1)]
        publish(b"live", retain=False)
        publish(b"last", retain=False)
        wait_for(lambda: all(heard(reader, b"last") >= MAY_READ[name] for name, reader in readers))
        for name, reader in readers:
            assert heard(reader, b"retained") == heard(reader, b"live") == MAY_READ[name], name
            assert {each.topic for each in reader.deliveries} == MAY_READ[name], name


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_a_tablet_that_a_medic_has_used_shows_a_viewer_no_assessment(kind, tmp_path):
    with with_accounts(kind, tmp_path) as broker, Listener(broker.port, [], login=login("service")) as service:
        Listener(broker.port, [topics.ASSESSMENTS, topics.ROSTER], login=login("medic"), session="tablet").close()
        service.publish(topics.ASSESSMENTS, b"while it was away").wait_for_publish()
        with Listener(broker.port, [topics.ROSTER], login=login("viewer"), session="tablet") as tablet:
            for topic in (topics.ASSESSMENTS, topics.ROSTER):
                service.publish(topic, b"afterwards").wait_for_publish()
            wait_for(lambda: any(each.topic == topics.ROSTER for each in list(tablet.deliveries)))
    assert [each.payload for each in tablet.deliveries if each.topic != topics.ROSTER] == []


def test_a_device_hears_nothing_while_its_alert_goes_round(guarded):
    port, service = guarded
    with (
        Listener(port, ["#", "headstream/#", "headstream/rig/p1/alert"], login=login("p1")) as device,
        Listener(port, ["headstream/rig/+/alert"], login=login("viewer")) as viewer,
        Listener(port, ["headstream/rig/+/status"], login=login("medic")) as medic,
    ):
        Athlete.on_mqtt(device, "p1").take_hit()
        (alert,) = viewer.wait("alert")
        medic.wait_status("p1", lambda status: status["open_alerts"])
        medic.publish("headstream/rig/p1/ack", {"id": alert["id"], "by": "medic"})
        medic.wait_status("p1", lambda status: not status["open_alerts"])
        assert device.deliveries == []

    family = [psutil.Process(service.process.pid), *psutil.Process(service.process.pid).children(recursive=True)]
    assert "cret" not in service.output + " ".join(word for each in family for word in each.cmdline())
    addresses = {link.laddr.ip for each in family for link in each.net_connections() if link.status == "LISTEN"}
    assert addresses <= {"127.0.0.1"}


@pytest.fixture
def certificate(tmp_path):
    cert, key = tmp_path / "server.crt", tmp_path / "server.key"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
    command = [program("openssl"), *options.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def test_connections_share_their_tls_context_until_the_certificate_is_renewed(certificate):
    endpoint = Endpoint("localhost", 8883, tls=True, ca_file=certificate[0])
    first = tls_context(endpoint)
    assert tls_context(endpoint) is first
    os.utime(endpoint.ca_file, (0, 0))
    assert tls_context(endpoint) is not first


def test_tls_to_an_external_broker(tmp_path, certificate):
    cert, key = certificate
    with mosquitto(tmp_path, extra=f"certfile {cert}\nkeyfile {key}\n") as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        site = write_site(tmp_path, ["p1"], broker={"url": url, "ca_file": cert.name})
        with Serve(site).wait_online(), Listener(broker.port, ca_file=cert) as listener:
            Athlete.on_mqtt(listener, "p1").take_hit()
            assert listener.wait("impact")[0]["alert"]
        with Command("watch", "--broker", url) as distrustful:
            assert distrustful.process.wait(60) == 2
            assert "certificate" in distrustful.output


def test_tls_and_websocket_on_the_embedded_broker(tmp_path, certificate):
    cert, key = certificate
    port, web_port = free_port(), free_port()
    table = {"port": port, "cert_file": cert.name, "key_file": key.name, "websocket_port": web_port}
    site = write_site(tmp_path, ["p1"], broker=table | {"allowed_origins": ["https://wall.example"]}, users=USERS)
    with (
        Serve(site, env=ENVIRONMENT).wait_online(),
        Listener(port, [], login=login("p1"), ca_file=cert) as device,
        Listener(web_port, login=login("viewer"), ca_file=cert, origin="https://wall.example") as page,
    ):
        Athlete.on_mqtt(device, "p1").take_hit()
        assert page.wait("impact")[0]["alert"]
        with pytest.raises(WebsocketConnectionError):
            Listener(web_port, login=login("viewer"), ca_file=cert, origin="https://other.example")


async def test_health_and_metrics_can_ask_for_a_persons_password(tmp_path, monkeypatch):
    for name, word in ENVIRONMENT.items():
        monkeypatch.setenv(name, word)
    site, port = Site.load(write_site(tmp_path, ["p1"], users=USERS)), free_port()
    worker = Worker("w", site, {"p1": helmet()}, site.broker.endpoints(), Scheduler(), None)
    accounts = [login("viewer"), login("medic"), login("p1"), ("medic", "wrong"), ("", "")]

    def status(route, headers):
        with closing(HTTPConnection("127.0.0.1", port)) as client:
            client.request("GET", f"/{route}", headers=headers)
            return client.getresponse().status

    async with serve_metrics(worker, "127.0.0.1", port, site.users):
        for route, allowed in (("metrics", 200), ("health", 503)):
            headers = [{"Authorization": f"Basic {b64encode(':'.join(each).encode()).decode()}"} for each in accounts]
            answers = [await asyncio.to_thread(status, route, each) for each in [*headers, {}]]
            assert answers == [allowed, allowed, 401, 401, 401, 401]


def test_no_web_page_may_connect_unless_its_origin_is_listed(tmp_path):
    web_port = free_port()
    site = write_site(tmp_path, ["p1"], broker={"port": free_port(), "websocket_port": web_port})
    with Serve(site).wait_online(), pytest.raises(WebsocketConnectionError):
        Listener(web_port, origin="http://other.example")
