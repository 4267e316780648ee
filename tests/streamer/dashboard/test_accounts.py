import time

import pytest

from schemas.endpoint import PASSWORD_VARIABLE, USERNAME_VARIABLE
from schemas.site import Site, User
from streamer.dashboard.connections import choose_endpoints
from streamer.dashboard.web.accounts import FAILURE_WINDOW_S, MAX_FAILURES, SESSION_S, Accounts, Throttle, Visitor

MEDIC = {"name": "medic", "role": "medic", "password": "pä55"}
VIEWER = {"name": "coach", "role": "viewer", "password": "other"}


def accounts(**changes):
    return Accounts([User(**MEDIC | changes)])


def test_a_session_outlives_a_restart_but_not_a_day_or_a_change_of_password_or_role(monkeypatch):
    cookie = accounts().log_in("medic", "pä55")
    assert accounts().visitor(cookie) == Visitor("medic", "medic")
    assert accounts(password="new").visitor(cookie) is None
    assert accounts(role="viewer").visitor(cookie) is None
    tomorrow = time.time() + SESSION_S + 2
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    assert accounts().visitor(cookie) is None


def test_a_cookie_serves_one_name_only():
    both = Accounts([User(**MEDIC), User(**VIEWER)])
    for cookie in (both.log_in("coach", "other").replace("coach", "medic"), "medic", "medic.é.é", ""):
        assert both.visitor(cookie) is None


def test_wrong_passwords_unknown_names_and_devices_are_refused():
    assert accounts().log_in("medic", "") is None
    assert accounts().log_in("nobody", "pä55") is None
    assert accounts(role="device").log_in("medic", "pä55") is None


def test_failures_hold_back_one_address_for_a_while():
    now = [0.0]
    throttle = Throttle(lambda: now[0])
    for _ in range(MAX_FAILURES):
        assert not throttle.wait_s("a")
        throttle.add_failure("a")
    assert (throttle.wait_s("a"), throttle.wait_s("b")) == (FAILURE_WINDOW_S, 0)
    now[0] = FAILURE_WINDOW_S
    assert not throttle.wait_s("a")


@pytest.mark.parametrize(
    ("broker", "url", "environment", "expected"),
    [
        ({"port": 7}, None, {}, ("127.0.0.1", "medic", "pä55")),
        ({"port": 7}, "mqtt://pitch", {}, ("pitch", "medic", "pä55")),
        ({"port": 7}, "mqtt://own:word@pitch", {}, ("pitch", "own", "word")),
        ({"url": "mqtt://far"}, None, {}, ("far", None, None)),
        ({"url": "mqtt://far", "username": "own", "password": "word"}, None, {}, ("far", "own", "word")),
        ({"url": "mqtt://far", "username": "own", "password": "word"}, "mqtt://near", {}, ("near", "own", "word")),
        (
            {"url": "mqtt://far", "username": "own", "password_env": "HEADSTREAM_NOT_SET"},
            None,
            {USERNAME_VARIABLE: "given", PASSWORD_VARIABLE: "secret"},
            ("far", "given", "secret"),
        ),
    ],
)
def test_the_choice_of_broker_and_account(monkeypatch, broker, url, environment, expected):
    for name in (USERNAME_VARIABLE, PASSWORD_VARIABLE):
        monkeypatch.setenv(name, environment.get(name, ""))
    site = Site(broker=broker, users=[VIEWER, MEDIC], rigs=[{"id": "p07", "file": "absent.toml"}])
    (endpoint,) = choose_endpoints(site, url)
    assert (endpoint.host, endpoint.username or None, endpoint.password or None) == expected
