"""Sending and receiving in rounds, with validation, time-outs and injected faults."""

import time
from collections import Counter, deque
from collections.abc import Callable, Collection
from queue import Empty, SimpleQueue
from typing import Literal

import numpy as np
from pydantic import Field

from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import Settings
from mrope_env.swarm.network import Network, Radio, link_key
from mrope_env.swarm.wire import (
    WORLD,
    Counters,
    Kind,
    MalformedError,
    Message,
    Stamp,
    decode,
    encode,
)

_MOST_WAITING = 4096  # messages kept from one sender
_MOST_AHEAD = 50  # steps by which a node's stamp may lead the receiver's


class LinkFaults(Settings):
    """Faults that each receiver applies to what arrives."""

    loss: float = Field(0.0, ge=0.0, le=1.0)
    """Chance that a message is lost."""
    delay: int = Field(0, ge=0, le=1000)
    """Each message is late by a whole number of steps, uniform from 0 to this."""
    links: Literal["all", "neighbours"] = "all"
    """``neighbours`` spares each node's link to the world: its own sensors and motors."""


class Mailbox:
    """Keeps the valid messages of each sender in order.

    Attributes:
        counts: This episode's traffic, keyed by the fields of ``Counters``.
        overdue: Messages that an injected delay held back, and whose step has now come.
        setup: The newest set-up message, until it is taken.
    """

    def __init__(self, network: Network, me: int) -> None:
        self._arrivals: SimpleQueue[tuple[str, bytes]] = SimpleQueue()
        self.radio, self.me = Radio(network, me, lambda *arrival: self._arrivals.put(arrival)), me
        self.setup: Message | None = None
        self.begin(0, [WORLD], LinkFaults(), 0)

    def begin(self, episode: int, senders: Collection[int], faults: LinkFaults, seed: int) -> None:
        """Start an episode, in which only ``senders`` are listened to."""
        self.episode, self._faults, self._step = episode, faults, 0
        self.counts: Counter[str] = Counter()
        self.overdue: list[Message] = []
        self._held: list[tuple[int, Message]] = []
        self._queues: dict[int, deque[Message]] = {s: deque(maxlen=_MOST_WAITING) for s in senders}
        self._newest = dict.fromkeys(senders, Stamp(episode, 0, Kind.SETUP))
        self._dice = {s: np.random.default_rng((seed, s, self.me)) for s in senders}
        self._silent: set[int] = set()

    def counters(self) -> Counters:
        """Return the traffic so far."""
        return Counters(**self.counts)

    def send(self, receiver: int, stamp: Stamp, payload: Floats | str = "") -> None:
        """Send one message."""
        data = encode(self.me, stamp, payload)
        self.counts["messages"] += 1
        self.counts["bytes"] += len(data)
        self.radio.send(receiver, data)

    def _sort(self, key: str, data: bytes) -> None:
        """File an arrival under its sender, or drop and count it."""
        try:
            message = decode(data)
            sender, stamp = message.sender, message.stamp
            if sender not in self._queues or key != link_key(sender, self.me):
                raise MalformedError("not from a neighbour")
            if sender == WORLD and stamp.kind is Kind.SETUP and stamp.episode >= self.episode:
                self.setup = message  # the world repeats it, so the replay check is skipped
                return
            if stamp[:2] > (self.episode, self._step + _MOST_AHEAD) and (
                sender != WORLD or stamp.episode != self.episode
            ):
                raise MalformedError("from the future")
        except MalformedError:
            self.counts["malformed"] += 1
            return
        if stamp <= self._newest[sender]:
            self.counts["replayed"] += stamp.kind is not Kind.READY  # READY is meant to repeat
            return
        self._newest[sender] = stamp
        self._queues[sender].append(message)
        self._silent.discard(sender)

    def wait(self, done: Callable[[], bool], timeout: float) -> bool:
        """Sort arrivals until ``done`` holds, and say whether it did in time."""
        deadline = time.monotonic() + timeout
        while not (self._arrivals.empty() and done()):
            if (left := deadline - time.monotonic()) < -0.01:  # stop even if messages keep coming
                return done()
            try:
                self._sort(*self._arrivals.get(timeout=max(left, 0.0)))
            except Empty:
                return done()
        return True

    def newest(self, sender: int) -> Stamp:
        """Return the stamp of a sender's last valid message."""
        return self._newest[sender]

    def enter_step(self, step: int) -> None:
        """Note that a step has begun."""
        self._step = step
        self.overdue = [message for due, message in self._held if due <= step]
        self._held = [(due, message) for due, message in self._held if due > step]

    def _gets_through(self, message: Message) -> bool:
        faults, dice = self._faults, self._dice[message.sender]
        spared = faults.links == "neighbours" and WORLD in (message.sender, self.me)
        if spared or not (faults.loss or faults.delay):
            return True
        if dice.random() < faults.loss:
            self.counts["lost"] += 1
            return False
        if delay := int(dice.integers(faults.delay + 1)):
            self.counts["late"] += 1
            self._held.append((self._step + delay, message))
        return not delay

    def collect(self, senders: Collection[int], stamp: Stamp, timeout: float) -> list[Message]:
        """Return the messages with this stamp that get through, in the order of ``senders``.

        This does not wait for a sender that has already sent a later stamp. A sender that misses
        the time-out is not waited for again until its next message arrives.
        """

        def missing() -> list[int]:
            return [s for s in senders if self._newest[s] < stamp and s not in self._silent]

        if not self.wait(lambda: not missing(), timeout):
            self._silent.update(missing())
        found = []
        for queue in (self._queues[sender] for sender in senders):
            while queue and queue[0].stamp <= stamp:
                message = queue.popleft()
                if message.stamp == stamp and self._gets_through(message):
                    found.append(message)
        return found
