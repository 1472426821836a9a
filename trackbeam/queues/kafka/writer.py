"""Produces to a topic, once each and in order."""

import contextlib
import time
from collections.abc import Sequence

from confluent_kafka import (
    KafkaException,
    Producer,
)

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address
from trackbeam.queues.interface import (
    POLL_SECONDS,
    REQUEST_SECONDS,
    TIME_HEADER,
    AbsentError,
    Outgoing,
    Writer,
)
from trackbeam.queues.kafka.cluster import Cluster

_RECENT_SECONDS = 600.0


class KafkaWriter(Writer):
    def __init__(self, address: Address, partitions: int) -> None:
        super().__init__(address, partitions)
        self._cluster = Cluster(address)
        self._failures: list[str] = []
        self._producer = self._cluster.client(
            Producer,
            {"enable.idempotence": True},
            {
                "message.timeout.ms": 0,
                "queue.buffering.max.messages": 0,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: self._failures.append(error.str()),
            },
        )

    @property
    def unconfirmed(self) -> int:
        return len(self._producer)

    def prepare(self) -> None:
        try:
            self.partitions = len(self._cluster.describe().partitions)
            return
        except AbsentError:
            self._cluster.create(self.partitions)
        # Brokers learn of a new topic a moment later, and a producer that is early stalls.
        for _ in range(int(REQUEST_SECONDS / POLL_SECONDS)):
            with contextlib.suppress(AbsentError):
                self._cluster.describe()
                return
            time.sleep(POLL_SECONDS)

    def send(self, messages: Sequence[Outgoing]) -> None:
        produce, topic = self._producer.produce, self.address.name
        try:
            for value, partition, key, _, seconds in messages:
                if seconds is None:
                    produce(topic, value, key, partition)
                    continue
                # Retention goes by Kafka's own timestamp, and would delete an old one at once.
                is_recent = 0 <= time.time() - seconds < _RECENT_SECONDS
                stamp = int(seconds * 1000) if is_recent else 0
                headers = [(TIME_HEADER, b"%.6f" % seconds)]
                produce(topic, value, key, partition, timestamp=stamp, headers=headers)
        except KafkaException as error:
            self._failures.append(error.args[0].str())

    def settle(self) -> None:
        deadline = time.monotonic() + REQUEST_SECONDS
        while self._producer.flush(POLL_SECONDS) and not self._failures:
            if time.monotonic() > deadline:
                raise self._cluster.unavailable("it has not confirmed what was sent")
        if self._failures:
            cause = self.address.redact(self._failures[0])
            raise TrackbeamError(f"{self.address} did not take a message ({cause}).")

    def close(self) -> None:
        self._producer.purge(blocking=False)
