"""Links to an MQTT broker, kept connected."""

from firmware_bridge.links.mqtt.connection import check_tls_files
from firmware_bridge.links.mqtt.echo_link import EchoLink
from firmware_bridge.links.mqtt.intake import Acknowledge, RawIntake, session_key
from firmware_bridge.links.mqtt.link import MqttLink, connect

__all__ = ["Acknowledge", "EchoLink", "MqttLink", "RawIntake", "check_tls_files", "connect", "session_key"]
