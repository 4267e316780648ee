"""Links to an MQTT broker, kept connected."""

from firmware_bridge.links.mqtt.direct_connection import Confirm
from firmware_bridge.links.mqtt.echo_link import EchoLink
from firmware_bridge.links.mqtt.intake import RawIntake, session_key
from firmware_bridge.links.mqtt.link import MqttLink, connect
from firmware_bridge.links.mqtt.tls import check_tls_files

__all__ = ["Confirm", "EchoLink", "MqttLink", "RawIntake", "check_tls_files", "connect", "session_key"]
