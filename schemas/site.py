"""The site file: which rigs to read, where to publish, and who may connect."""

import os
import re
import socket
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationInfo, field_validator, model_validator

from schemas.endpoint import Endpoint, is_loopback, join_address
from schemas.errors import InputError
from schemas.levels import Levels
from schemas.toml_files import Document, TomlTable, validate
from schemas.topics import NAME_REMEDY, is_name

Method = Literal["fused", "sqrt-ao", "ao"]
Role = Literal["device", "viewer", "medic"]


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if any(character < " " for character in str(path)):
        raise ValueError("a backslash between double quotes starts an escape; use / or single quotes: 'C:\\rigs'")
    try:
        return (folder / path.expanduser()).absolute()
    except RuntimeError:
        raise ValueError("the home folder after ~ is not known; write the path in full") from None


def _name(text: str) -> str:
    if not is_name(text):
        raise ValueError(NAME_REMEDY)
    return text


def _adapter(text: str) -> str:
    if not re.fullmatch(r"hci[0-9]+", text):
        raise ValueError('name it as Linux does, such as "hci1"')
    return text


SitePath = Annotated[Path, AfterValidator(_beside_file)]
Name = Annotated[str, AfterValidator(_name)]
Port = Annotated[int, Field(ge=1, le=65535)]
_ONE_OR_SEVERAL = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class Secured(TomlTable):
    """A table with a password, written out or named by an environment variable."""

    password: SecretStr | None = None
    password_env: str | None = None

    def secret(self) -> str | None:
        if self.password_env is None:
            return self.password.get_secret_value() if self.password else None
        if not os.environ.get(self.password_env):
            # Anything else may be the password itself, put under the wrong key.
            name = self.password_env if re.fullmatch(r"[A-Z_][A-Z0-9_]*", self.password_env) else "a variable"
            raise InputError(f"password_env names {name}, which is not set; set it to the password")
        return os.environ[self.password_env]


class Certified(TomlTable):
    """A table with an optional TLS certificate."""

    cert_file: SitePath | None = None
    key_file: SitePath | None = None

    @model_validator(mode="after")
    def _whole_pair(self) -> Self:
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("cert_file and key_file go together; give both or neither")
        return self

    def certificate(self) -> tuple[Path, Path] | None:
        return (self.cert_file, self.key_file) if self.cert_file and self.key_file else None


class Broker(Secured, Certified):
    """With `url`, an external broker, and the certificate is the client's. Without, the embedded one."""

    url: Annotated[tuple[str, ...], _ONE_OR_SEVERAL] = Field(default=(), repr=False)
    username: str | None = None
    ca_file: SitePath | None = None
    host: str = "127.0.0.1"
    port: Port = 1883
    websocket_port: Port | None = None
    allowed_origins: tuple[str, ...] = ()
    json_mirror: bool = False

    @field_validator("url")
    @classmethod
    def _well_formed(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        for url in urls:
            Endpoint.parse(url)
        return urls

    def endpoints(self) -> list[Endpoint]:
        """Where a client on this machine connects, in order of preference."""
        if self.url:
            found = [
                replace(each, ca_file=self.ca_file or each.ca_file, client_cert=self.certificate())
                for each in map(Endpoint.parse, self.url)
            ]
        else:
            # The certificate bears the machine's public name, so it is trusted by itself and not by name.
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
            local = replace(Endpoint.parse("mqtt://localhost"), host=host, port=self.port)
            found = [replace(local, tls=self.cert_file is not None, ca_file=self.cert_file, check_hostname=False)]
        return [
            replace(each, username=self.username or each.username, password=self.secret() or each.password)
            for each in found
        ]


class Dashboard(Certified):
    host: str = "127.0.0.1"
    port: Port = 8080

    def address(self) -> str:
        """What to type into a browser."""
        host = socket.gethostname() if self.host in ("0.0.0.0", "::") else self.host
        return f"{'https' if self.certificate() else 'http'}://{join_address(host, self.port)}/"


class Metrics(TomlTable):
    """The health and Prometheus endpoints, which are served if the table is there."""

    host: str = "127.0.0.1"
    port: Port = 9464


class RecordingSettings(TomlTable):
    enabled: bool = True
    max_disk_mb: float = Field(default=4096, ge=1)


class Notify(TomlTable):
    """Apprise's URLs for alerts: written out, or in an environment variable between spaces or commas."""

    urls: Annotated[tuple[SecretStr, ...], Field(max_length=50), _ONE_OR_SEVERAL] = ()
    urls_env: str | None = None
    detail: Literal["none", "number", "name", "full"] = "number"


class User(Secured):
    """An account on the embedded broker and the dashboard. A device has the name of its rig's id."""

    name: Name
    role: Role

    @model_validator(mode="after")
    def _has_password(self) -> Self:
        if not (self.password and self.password.get_secret_value()) and not self.password_env:
            raise ValueError("give the user a password, or password_env to read it from the environment")
        return self


class SiteRig(TomlTable):
    id: Name
    athlete: str = Field(default="", max_length=200)
    file: SitePath
    source: Literal["mqtt", "serial", "ble"] = "mqtt"
    format: Literal["frames", "text"] = "frames"
    port: str | None = None
    usb_serial: str | None = None
    baud: int = Field(default=921_600, gt=0)
    dtr: bool = True
    rts: bool = True
    address: str | None = None
    name: str | None = None
    adapter: Annotated[str, AfterValidator(_adapter)] | None = None
    alerts: Levels = Levels()

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.source == "serial" and not (self.port or self.usb_serial):
            raise ValueError('a serial source needs a port, such as port = "/dev/ttyACM0", or a usb_serial')
        if self.port and self.usb_serial:
            raise ValueError("port and usb_serial both name the device; give one of the two")
        if self.source != "serial" and (self.usb_serial or not (self.dtr and self.rts)):
            raise ValueError('usb_serial, dtr and rts are for source = "serial"')
        if self.source != "ble" and self.adapter:
            raise ValueError('adapter is for source = "ble"')
        if self.source == "ble" and not (self.address or self.name):
            raise ValueError("a BLE source needs an address or a name")
        if self.source == "mqtt" and self.format == "text":
            raise ValueError('format = "text" is for serial and BLE sources; MQTT carries frames')
        if self.source == "mqtt" and (self.port or self.address or self.name):
            raise ValueError('port, address and name are not for MQTT; add source = "serial" or source = "ble"')
        return self

    @property
    def device(self) -> str | None:
        """What a serial or BLE device is found by."""
        return (self.port or self.usb_serial) if self.source == "serial" else (self.address or self.name)

    @property
    def label(self) -> str:
        """What to call the athlete."""
        return self.athlete or self.id


class Site(TomlTable):
    version: Literal[1] = 1
    data_dir: SitePath = Field(default=Path("data"), validate_default=True)
    method: Method = "fused"
    motion_rate_hz: float = Field(default=25, ge=0, le=1000)
    broker: Broker = Broker()
    dashboard: Dashboard = Dashboard()
    metrics: Metrics | None = None
    recording: RecordingSettings = RecordingSettings()
    notify: Notify = Notify()
    retention_days: int | None = Field(default=None, ge=1, le=100_000)
    alerts: Levels = Levels()
    users: tuple[User, ...] = ()
    rigs: tuple[SiteRig, ...] = Field(min_length=1, max_length=1000)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a site file, or raise `InputError`. Its paths come back absolute."""
        return validate(cls, Document(Path(path)))

    def shared_devices(self) -> dict[int, str]:
        """A sentence for each BLE rig, by its place in `rigs`, that names the same device as an earlier one.

        It is no reason to refuse the file, since release 0.1.0 opened such files and the other rigs are sound.
        """
        first: dict[tuple[str, str | None], str] = {}
        shared = {}
        for index, rig in enumerate(self.rigs):
            key = ("address", rig.address.casefold()) if rig.address else ("name", rig.name)
            if rig.source == "ble" and (other := first.setdefault(key, rig.id)) != rig.id:
                shared[index] = (
                    f"rigs {other} and {rig.id} have the same BLE {key[0]}, {rig.device!r}, so one athlete's hits "
                    "would be reported for both; give each its own"
                )
        return shared

    def levels(self, rig: SiteRig) -> Levels:
        return self.alerts.overridden_by(rig.alerts)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ids = [rig.id for rig in self.rigs]
        mistakes = [
            f"{key}: {value!r} is used {count} times; give each its own"
            for key, values in {
                "rigs.id": ids,
                "rigs.port": [rig.port for rig in self.rigs if rig.port and rig.source == "serial"],
                "rigs.usb_serial": [rig.usb_serial.upper() for rig in self.rigs if rig.usb_serial],
                "users.name": [user.name for user in self.users],
            }.items()
            for value, count in Counter(values).items()
            if count > 1
        ]
        people = [user for user in self.users if user.role != "device"]
        for key, host, accounts, whom in (
            ("broker", "localhost" if self.broker.url else self.broker.host, self.users, ""),
            ("dashboard", self.dashboard.host, people, " with the role viewer or medic"),
            ("metrics", self.metrics.host if self.metrics else "localhost", people, " with the role viewer or medic"),
        ):
            if not is_loopback(host) and not accounts:
                mistakes.append(f"{key}.host: listening on {host} needs credentials; add [[users]]{whom}")
        if mistakes:
            raise ValueError("\n".join(mistakes))
        return self
