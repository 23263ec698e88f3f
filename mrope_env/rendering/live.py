"""Showing a flight in Rerun's viewer, which listens on loopback and sends no statistics."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from queue import SimpleQueue

from mrope_env.files.flight_log import FlightLog, Record
from mrope_env.filters.core.errors import InputError
from mrope_env.rendering.recording import Recording, rr

_LOOPBACK = "127.0.0.1"
_START_TIMEOUT = 30.0  # (s)
_PATIENCE = 5.0  # (s) for the viewer to take the last of a flight
_log = logging.getLogger(__name__)


def _environment() -> dict[str, str]:
    """Return the viewer's variables. With CI set, it collects no usage statistics."""
    variables = {k: v for k, v in os.environ.items() if k != "FORCE_RERUN_ANALYTICS"}
    return variables | {"CI": "1"}


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_LOOPBACK, port)) == 0


def open_viewer() -> str:
    """Start a viewer, which outlives this process, and return its address."""
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        raise InputError(
            "--viewer needs a display, and there is none. Write a file with mrope replay --rrd, "
            "and open that on another machine."
        )
    with socket.socket() as free:
        free.bind((_LOOPBACK, 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-P", "-m", "rerun_cli", "--bind", _LOOPBACK, "--port", str(port)]
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        viewer = subprocess.Popen(
            [*command, "--hide-welcome-screen"],
            env=_environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,  # so that a Ctrl-C, which lands the swarm, leaves it open
        )
        deadline = time.monotonic() + _START_TIMEOUT
        while not _listens(port):
            if viewer.poll() is not None or time.monotonic() > deadline:
                viewer.kill()
                output.seek(0)
                raise OSError(f"The viewer did not start. It said: {output.read()[-500:].strip()}")
            time.sleep(0.05)
    return f"rerun+http://{_LOOPBACK}:{port}/proxy"


def show(log: FlightLog) -> None:
    """Open a viewer on a whole flight."""
    address = open_viewer()
    recording = Recording(log.header, rr.GrpcSink(address))
    recording.play(log)
    try:
        recording.close()
    except RuntimeError as error:
        raise OSError(f"The viewer closed before it had the flight ({error}).") from None


class LiveView:
    """Opens a viewer, and passes it each record of a flight log that is being written.

    A thread does that work, so a viewer that is slow or closed never holds up a flight.
    """

    def __init__(self) -> None:
        self._address = open_viewer()
        self._records: SimpleQueue[Record | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._forward, daemon=True)
        self._thread.start()

    def __call__(self, record: Record) -> None:
        """Queue a record. A header starts a new recording."""
        if self._thread.is_alive():
            self._records.put(record)

    def _forward(self) -> None:
        recording = None
        try:
            while (record := self._records.get()) is not None:
                if "kind" in record and recording is not None:
                    recording.add(record["kind"], record)
                    continue
                if recording is not None:
                    recording.close(_PATIENCE)
                recording = Recording(record, rr.GrpcSink(self._address))
            if recording is not None:
                recording.close(_PATIENCE)
        except Exception as error:  # whatever goes wrong here, the flight goes on
            _log.warning("The live view has stopped (%s). The flight log is whole.", error)

    def close(self) -> None:
        """Wait a little for the viewer to take what is left. Its window stays open."""
        self._records.put(None)
        self._thread.join(4.0 * _PATIENCE)
        if self._thread.is_alive():
            _log.warning("The viewer is behind. Open the whole flight with mrope replay --viewer.")
