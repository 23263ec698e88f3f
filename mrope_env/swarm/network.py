"""Where the processes listen, and their Zenoh sessions."""

import contextlib
import json
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from mrope_env.files.documents import read_document, resolve
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.core.validation import Settings
from mrope_env.swarm.wire import WORLD

VERSION = 1
Endpoint = Annotated[str, Field(pattern=r"^(tcp|tls|quic)/\S+:\d+")]


class Network(Settings):
    """Explicit endpoints, such as ``tcp/127.0.0.1:7450``. Nothing is discovered."""

    world: Endpoint
    """Where the world process listens."""
    nodes: tuple[Endpoint, ...] = Field(min_length=1)
    """Where each node listens, in the order of the drones."""
    elsewhere: tuple[int, ...] = ()
    """The nodes that are started by hand, with ``mrope swarm --node``."""
    zenoh_config: Path | None = None
    """A Zenoh JSON5 file to start from, for TLS and access control."""


def read_network(path: PathLike) -> Network:
    """Read a network file."""
    values = read_document(path, "network file")
    resolve(values, path, VERSION, ("zenoh_config",))
    return Network(**values)


def loopback_network(n_nodes: int) -> Network:
    """Choose free ports on 127.0.0.1."""
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(n_nodes + 1)
        ]
        world, *nodes = (f"tcp/127.0.0.1:{server.getsockname()[1]}" for server in servers)
    return Network(world=world, nodes=tuple(nodes))


def _name(process: int) -> str:
    return "world" if process == WORLD else str(process)


def link_key(sender: int, receiver: int) -> str:
    """Return the key of one direction of one link."""
    return f"mrope/{_name(sender)}/{_name(receiver)}"


def open_session(network: Network, listen: list[str], connect: list[str]) -> Any:
    """Open a Zenoh session with no scouting of any kind, and no shared memory."""
    try:
        import zenoh
    except ImportError as error:
        raise MissingExtraError("mrope swarm", "swarm") from error
    settings = {
        "mode": "peer",
        "listen/endpoints": listen,
        "connect/endpoints": connect,
        "connect/retry": {"period_init_ms": 50, "period_max_ms": 500, "period_increase_factor": 2},
        "scouting/multicast/enabled": False,
        "scouting/gossip/enabled": False,
        "transport/shared_memory/enabled": False,
        # Zenoh's own queue holds two messages and drops after 1 ms, which a busy machine exceeds.
        "transport/link/tx/queue/size/data": 16,
        "transport/link/tx/queue/congestion_control/drop/wait_before_drop": 50_000,  # (us)
    }
    try:
        base = network.zenoh_config
        config = zenoh.Config() if base is None else zenoh.Config.from_file(base)
        for key, value in settings.items():
            config.insert_json5(key, json.dumps(value))
        return zenoh.open(config)
    except zenoh.ZError as error:
        raise InputError(f"Zenoh cannot open {listen}: {error}") from None


def _close_at_exit(session: Any) -> None:
    """Close a session when the main thread ends.

    ``atexit`` cannot do it, because Python first waits for the subscriber's thread to end. The
    watching thread is no daemon, since ending one inside a call to Zenoh aborts the process.
    """

    def watch() -> None:
        while threading.main_thread().is_alive() and not session.is_closed():
            threading.main_thread().join(1.0)
        if not session.is_closed():
            session.close()

    threading.Thread(target=watch).start()


class Radio:
    """One process's session. It hands each arrival's key and bytes to ``on_arrival``."""

    def __init__(self, network: Network, me: int, on_arrival: Callable[[str, bytes], None]) -> None:
        if me != WORLD and not 0 <= me < len(network.nodes):
            raise InputError(f"There is no node {me}: the network has {len(network.nodes)}.")
        listen = network.world if me == WORLD else network.nodes[me]
        earlier = [] if me == WORLD else [network.world, *network.nodes[:me]]
        self._session, self._me = open_session(network, [listen], earlier), me
        self._publishers: dict[int, Any] = {}
        self._subscriber = self._session.declare_subscriber(
            f"mrope/*/{_name(me)}",
            lambda sample: on_arrival(str(sample.key_expr), sample.payload.to_bytes()),
        )
        _close_at_exit(self._session)

    def _publisher(self, receiver: int) -> Any:
        if receiver not in self._publishers:
            key = link_key(self._me, receiver)
            self._publishers[receiver] = self._session.declare_publisher(key, express=True)
        return self._publishers[receiver]

    def reaches(self, receiver: int) -> bool:
        """Say whether a process is connected and listening."""
        return bool(self._publisher(receiver).matching_status.matching)

    def send(self, receiver: int, data: bytes) -> None:
        """Send without waiting. A full queue drops the message."""
        self._publisher(receiver).put(data)

    def close(self) -> None:
        """End the session."""
        self._session.close()
