"""The emulated lab in real time, in a process of its own and on loopback ports."""

import asyncio
import json
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from autobahn.asyncio.websocket import WebSocketServerFactory, WebSocketServerProtocol

from mrope_env.config import Config
from mrope_env.hardware.emulator import LOOPBACK
from mrope_env.hardware.emulator.faults import Fault
from mrope_env.hardware.emulator.lab import STEP, EmulatedLab
from mrope_env.hardware.emulator.robot import Robot
from mrope_env.hardware.fleet import Fleet
from mrope_env.world.mission import Mission


class Port(asyncio.DatagramProtocol):
    """A UDP port that answers whoever wrote to it last."""

    def __init__(self, on_datagram: Callable[[bytes], None]) -> None:
        self._on_datagram = on_datagram
        self._peer: Any = None

    def connection_made(self, transport: Any) -> None:
        """Learn the port's number."""
        self._transport, self.number = transport, transport.get_extra_info("sockname")[1]

    def datagram_received(self, data: bytes, address: Any) -> None:
        """Pass a datagram on."""
        self._peer = address
        self._on_datagram(data)

    def send(self, data: bytes) -> None:
        """Send to the last peer, if there is one."""
        if self._peer is not None:
            self._transport.sendto(data, self._peer)


def _bridge(robot: Robot) -> Any:
    """Return an asyncio protocol factory that speaks rosbridge over WebSocket."""

    class Bridge(WebSocketServerProtocol):
        def onMessage(self, payload: bytes, isBinary: bool) -> None:
            robot.receive(json.loads(payload))

    factory = WebSocketServerFactory()
    factory.protocol = Bridge
    return factory


class ServedLab:
    """Runs an ``EmulatedLab`` on an event loop, and passes calls on to it there."""

    def __init__(
        self, config: Config, fleet: Fleet, layout: Mission, faults: list[Fault], radio: bool
    ) -> None:
        self._loop = asyncio.new_event_loop()
        self._lab = EmulatedLab(config, fleet, layout, faults, self._loop, radio)
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._ports = self._on_loop(self._open())

    def _on_loop(self, work: Coroutine) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _listen(self, on_datagram: Callable[[bytes], None]) -> Port:
        opening = self._loop.create_datagram_endpoint(lambda: Port(on_datagram), (LOOPBACK, 0))
        return (await opening)[1]

    async def _open(self) -> tuple[list[int], int, int]:
        capture, links = await self._listen(lambda _: None), []
        for drone in self._lab.drones.values():
            port = await self._listen(drone.receive)
            drone.to_host = port.send
            links.append(port.number)
        self._bridge = await self._loop.create_server(_bridge(self._lab.robot), LOOPBACK, 0)
        self._running = self._loop.create_task(self._run(capture))
        return links, capture.number, self._bridge.sockets[0].getsockname()[1]

    async def _run(self, capture: Port) -> None:
        now = self._loop.time()
        while True:
            await asyncio.sleep(max(now + STEP - self._loop.time(), 0.0))
            while now + STEP <= self._loop.time():
                now += STEP
                self._lab.step(now)
            capture.send(json.dumps(self._lab.report(now)).encode())

    def ports(self) -> tuple[list[int], int, int]:
        """Return the ports of the links, of motion capture and of rosbridge."""
        return self._ports

    def ask(self, name: str, *arguments: Any) -> Any:
        """Call a method of the lab."""

        async def call() -> Any:
            if self._running.done():
                self._running.result()  # the emulation has failed: say why
            return getattr(self._lab, name)(*arguments)

        return self._on_loop(call())
