"""Following an MQTT topic.

The event loop drives the client. Paho's own loop uses select(), which fails on the high file numbers
that a busy service hands out.
"""

import asyncio
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import floor, inf
from secrets import token_hex
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from thinkwatt.api.telemetry.credentials import secret, tls_context
from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.api.telemetry.feed import Feed
from thinkwatt.api.telemetry.payload import parse
from thinkwatt.energy.readings import Reading

if TYPE_CHECKING:
    from paho.mqtt.client import SocketLike

_KEEPALIVE_S = 15
_RETRY_S = (0.5, 30.0)
_MAX_PENDING = 10_000


async def subscribe(feed: Feed) -> None:
    inbox = Inbox(feed)
    # A thread of its own, so that a broker that hangs holds up nothing else.
    connector = ThreadPoolExecutor(1, "mqtt-connect")
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(_keep_delivering(inbox))
            pause_s = _RETRY_S[0]
            while True:
                connection = _Connection(feed, inbox)
                try:
                    await connection.listen(connector)
                except Failure as failure:
                    feed.failures.add(failure)
                pause_s = _RETRY_S[0] if connection.subscribed else min(2.0 * pause_s, _RETRY_S[1])
                await asyncio.sleep(pause_s)
    finally:
        connector.shutdown(wait=False)


class Inbox:
    """Readings on their way to the ledger, where they wait out a failure of the store.

    A message with no time of its own gets the whole second in which it came, and is delivered once that
    second is over. Replicas then agree on its time, or else the later one finds it already taken.
    """

    def __init__(self, feed: Feed) -> None:
        self._feed, self._source = feed, feed.source
        self._pending: dict[float, Reading] = {}
        self._delivered_at = -inf

    def take(self, payload: bytes, retained: bool, now: float) -> None:
        try:
            reading = self._reading(payload, retained, now)
        except Failure as failure:
            self._feed.failures.add(failure)
            return
        self._pending[reading.at] = reading
        if len(self._pending) > _MAX_PENDING:
            del self._pending[next(iter(self._pending))]
            self._feed.failures.add(Failure("refused", f"over {_MAX_PENDING} readings wait to be stored"))

    async def deliver(self, now: float) -> None:
        timed = self._source.time_field is not None
        # After the clock has stepped back, what is pending lies in the future, and must not wait for it.
        due = [reading for at, reading in self._pending.items() if timed or at != floor(now)]
        if not due:
            return
        first_at = due[0].at
        taken = not timed and self._delivered_at != first_at - 1 == await self._feed.latest_at()
        if await self._feed.submit(due[1:] if taken else due):
            self._delivered_at = due[-1].at
            for reading in due:
                self._pending.pop(reading.at, None)

    def _reading(self, payload: bytes, retained: bool, now: float) -> Reading:
        number, at = parse(payload, self._source.field, self._source.time_field)
        if retained and at is None:
            raise Failure("stale", "ignored a retained message, whose age is unknown without time_field")
        reading = self._feed.reading(float(floor(now)) if at is None else at, number)
        if retained and now - reading.at > self._source.max_age_s:
            raise Failure("stale", f"ignored a retained message from {now - reading.at:.0f} s ago")
        return reading


async def _keep_delivering(inbox: Inbox) -> None:
    while True:
        await asyncio.sleep(1.01 - time.time() % 1.0)
        await inbox.deliver(time.time())


class _Connection:
    def __init__(self, feed: Feed, inbox: Inbox) -> None:
        self.subscribed = False
        self._source, self._inbox = feed.source, inbox
        self._denial: str | None = None
        self._published_at = -inf
        # A broker allows one connection for each id, so no two replicas may share one.
        self._client = Client(
            CallbackAPIVersion.VERSION2, f"thinkwatt{token_hex(7)}", reconnect_on_failure=False
        )
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_message

    async def listen(self, connector: ThreadPoolExecutor) -> None:
        """Ends only by raising."""
        loop, client, readable = asyncio.get_running_loop(), self._client, asyncio.Event()
        await loop.run_in_executor(connector, self._connect)
        if (sock := client.socket()) is not None:
            loop.add_reader(sock.fileno(), readable.set)
            client.on_socket_close = _unwatch
        try:
            while (sock := client.socket()) is not None and self._denial is None:
                if isinstance(sock, ssl.SSLSocket) and sock.pending():
                    loop.call_soon(readable.set)
                with suppress(TimeoutError):
                    async with asyncio.timeout(1.0):
                        await readable.wait()
                readable.clear()
                client.loop_read()
                self._keep_alive()
                client.loop_write()
                client.loop_misc()
        finally:
            client.disconnect()
            if (sock := client.socket()) is not None:
                loop.remove_reader(sock.fileno())
                client.on_socket_close = None
                sock.close()
        if self._denial:
            raise Failure("denied", f"the broker refused {self._denial}")
        raise Failure("unreachable", f"lost the connection to {self._source.url}")

    def _keep_alive(self) -> None:
        """Some devices publish only while they are asked to. The first request follows the subscription."""
        source, now = self._source, time.monotonic()
        if (
            source.keepalive_topic
            and self.subscribed
            and now - self._published_at >= source.keepalive_interval_s
        ):
            self._published_at = now
            self._client.publish(source.keepalive_topic, source.keepalive_payload)

    def _connect(self) -> None:
        source, client = self._source, self._client
        url = urlsplit(source.url or "")
        encrypted = url.scheme == "mqtts"
        if encrypted:
            client.tls_set_context(tls_context(source))
        client.username_pw_set(source.username, secret(source.password, source.password_file))
        try:
            client.connect(url.hostname or "", url.port or (8883 if encrypted else 1883), _KEEPALIVE_S)
        except OSError as error:
            raise Failure("unreachable", f"cannot reach {source.url}: {error}") from None

    def _on_connect(self, client: Client, _data: object, _flags: object, code: ReasonCode, _: object) -> None:
        if code.is_failure:
            self._denial = f"the connection: {code}"
        else:
            client.subscribe(self._source.topic or "", qos=1)

    def _on_subscribe(
        self, _client: Client, _data: object, _id: int, codes: list[ReasonCode], _: object
    ) -> None:
        if any(code.is_failure for code in codes):
            self._denial = f"the subscription to {self._source.topic!r}"
        else:
            self.subscribed = True

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._inbox.take(bytes(message.payload), message.retain, time.time())


def _unwatch(_client: Client, _data: object, sock: "SocketLike") -> None:
    asyncio.get_running_loop().remove_reader(sock.fileno())
