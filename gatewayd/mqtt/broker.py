"""One connection to the broker, through paho-mqtt. It queues nothing but the message that is being written."""

import socket
import ssl
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gatewayd.config.mqtt import MqttConfig
from gatewayd.mqtt.publication import Publication
from gatewayd.status.finding import FindingError
from gatewayd.tls.credentials import Loaded, in_words

# Whatever waits in the socket grows old there, so little may wait.
_SEND_BUFFER_BYTES = 65536
_CHECK_NETWORK = "Check mqtt.broker, the network, and that the broker runs."
_CHECK_TLS = "Check that the broker has TLS on this port, and whether it wants mqtt.certificate and mqtt.key."
_CHECK_CERTIFICATE = "Check in the broker's log that it trusts mqtt.certificate, and that it has TLS on this port."
_CHECK_PLAIN = 'Check the broker\'s log, and whether this port needs "mqtts://".'


class BrokerLost(FindingError):
    """The connection to the broker could not be made, or has ended."""


class Broker:
    def __init__(
        self, config: MqttConfig, credentials: Loaded, will: Publication, received: Callable[[bytes], None]
    ) -> None:
        """Opens the connection, which may take some seconds. `is_accepted` follows later. Raises BrokerLost."""
        self._config = config
        self._received = received
        # With TLS 1.3, a broker that refuses the certificate closes a connection whose handshake seemed to succeed.
        self._tls_cure = _CHECK_CERTIFICATE if config.certificate else _CHECK_TLS
        self.is_accepted = False
        self._refusal: ReasonCode | None = None
        self._last_confirmable: MQTTMessageInfo | None = None
        client = Client(CallbackAPIVersion.VERSION2, config.own_client_id, reconnect_on_failure=False)
        self._client = client
        client.on_connect = self._on_connect
        client.on_message = self._on_message
        client.will_set(will.topic, will.payload, will.qos, will.is_retained)
        if config.username:
            client.username_pw_set(config.username, credentials.password)
        if config.broker.uses_tls:
            if not config.ca:
                credentials.context.set_default_verify_paths()
            client.tls_set_context(credentials.context)
        try:
            client.connect(config.broker.host, config.broker.port, config.keepalive_s)
        except OSError as error:
            raise self._not_connected(error) from None
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)

    def _on_connect(self, client: Client, userdata: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = reason
        else:
            self.is_accepted = True

    def _on_message(self, client: Client, userdata: Any, message: MQTTMessage) -> None:
        if not message.retain:  # A retained message is from before this connection.
            self._received(bytes(message.payload))

    @property
    def socket(self) -> socket.socket:
        """Raises BrokerLost if the connection has ended."""
        sock = self._client.socket()
        if not isinstance(sock, socket.socket):
            raise self._ended()
        return sock

    @property
    def has_room(self) -> bool:
        """Whether the socket has taken all that was published."""
        return self._client.socket() is not None and not self._client.want_write()

    @property
    def has_confirmed(self) -> bool:
        """Whether the broker has confirmed the last message of QoS 1, and so has all that came before it."""
        last = self._last_confirmable
        return last is None or (not last.rc and last.is_published())

    def subscribe(self, topic: str) -> None:
        self._client.subscribe(topic, qos=1)

    def publish(self, publication: Publication) -> None:
        sent = self._client.publish(publication.topic, publication.payload, publication.qos, publication.is_retained)
        if publication.qos:
            self._last_confirmable = sent

    def serve(self) -> None:
        """Reads and writes what it can without waiting, and keeps the connection alive. Raises BrokerLost."""
        client = self._client
        failure = client.loop_read() or client.loop_write() or client.loop_misc()
        while not failure and isinstance(sock := self.socket, ssl.SSLSocket) and sock.pending():
            failure = client.loop_read()
        if failure:
            raise self._ended()

    def disconnect(self) -> None:
        """Ends the connection in order, so that the broker discards the will."""
        self._client.disconnect()

    def close(self) -> None:
        if sock := self._client.socket():
            sock.close()

    def _not_connected(self, error: OSError) -> BrokerLost:
        broker = self._config.broker
        if isinstance(error, ssl.SSLCertVerificationError):
            what = f"the certificate of {broker} was refused ({error.verify_message.rstrip('.')})"
            cure = "Set mqtt.ca to its CA, name the broker as its certificate does, and check this board's clock."
            return BrokerLost("broker_certificate", what, cure)
        if isinstance(error, ssl.SSLError):
            what = f"the TLS handshake with {broker} failed ({in_words(error.reason or 'no reason given')})"
            return BrokerLost("broker_tls", what, self._tls_cure)
        what = f"can't connect to {broker} ({error.strerror or 'no answer in time'})"
        return BrokerLost("broker_unreachable", what, _CHECK_NETWORK)

    def _ended(self) -> BrokerLost:
        broker = self._config.broker
        if self._refusal is not None:
            cure = "Check mqtt.username, mqtt.password_file and mqtt.client_id, and the broker's log."
            return BrokerLost("broker_refused", f"{broker} refused the connection ({self._refusal})", cure)
        if not self.is_accepted:
            cure = self._tls_cure if broker.uses_tls else _CHECK_PLAIN
            return BrokerLost("broker_unreachable", f"{broker} did not answer the request to connect", cure)
        cure = "Check the network and the broker's log, and that no other gateway has the same topic or client id."
        return BrokerLost("broker_lost", f"the connection to {broker} was lost", cure)
