"""Kafka and NATS JetStream behind one interface. No Beam."""

import importlib
from types import ModuleType

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address
from trackbeam.queues.interface import Bookmark, Reader, Writer

_CLIENTS = {"kafka": "confluent_kafka", "nats": "nats"}


def open_reader(address: Address, job: str, bookmark: Bookmark, skip_lost: bool = False) -> Reader:
    """A reader that starts at the bookmark, and moves it. It connects when it is first used."""
    reader: Reader = _backend(address).READER(address, job, bookmark, skip_lost)
    return reader


def open_writer(address: Address, partitions: int = 1) -> Writer:
    """A writer. Its topic is created, with this many partitions, if there is none."""
    writer: Writer = _backend(address).WRITER(address, partitions)
    return writer


def require_client(address: Address) -> None:
    """Refuse a queue whose client library is not installed."""
    try:
        importlib.import_module(_CLIENTS[address.scheme])
    except ImportError:
        raise TrackbeamError(
            f"{address.scheme}:// needs its client; in trackbeam's checkout, run "
            f'pip install ".[{address.scheme}]".'
        ) from None


def _backend(address: Address) -> ModuleType:
    require_client(address)
    return importlib.import_module(f"trackbeam.queues.{address.scheme}")
