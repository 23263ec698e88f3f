"""What a node exchanges with its neighbours: trees for the ellipse, and the tracker's averages."""

import math
from functools import partial

import numpy as np

from mrope_env.filters.core.grid import ObstacleGrid, discs_near
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stage
from mrope_env.filters.ellipse.consensus import (
    MOST_KNOWN,
    ConsensusCompression,
    learn,
    propose,
    round_cap,
    start_step,
    take_in,
)
from mrope_env.filters.ellipse.corridor import SharedCompression
from mrope_env.swarm.mailbox import Mailbox
from mrope_env.swarm.wire import Kind, Stamp

_EVERYWHERE = 1e9  # (m)
_PATIENCE = 5  # steps of silence, after which a neighbour no longer counts in the averages


class Links:
    """A node's neighbours in the communication graph.

    Attributes:
        weights: The consensus weight a_ij of each neighbour j.
        step: The present step.
    """

    def __init__(self, mailbox: Mailbox, weights: dict[int, float], timeout: float) -> None:
        self.mailbox, self.weights, self.step, self._timeout = mailbox, weights, 0, timeout

    def swap(self, kind: Kind, turn: int, payloads: dict[int, Floats]) -> dict[int, Floats]:
        """Send each neighbour its payload, and return those of theirs that arrive in this round."""
        stamp = Stamp(self.mailbox.episode, self.step, kind, turn)
        for neighbour, payload in payloads.items():
            self.mailbox.send(neighbour, stamp, payload)
        return {
            m.sender: m.values for m in self.mailbox.collect(self.weights, stamp, self._timeout)
        }


class NodeConsensus(ConsensusCompression):
    """One drone's part in the ellipse consensus.

    Each message also carries the last round in which, as far as the sender knows, anyone learned a
    tree. When more rounds than the graph's diameter have passed since then, every drone knows
    that all agree, and stops.
    """

    def __init__(
        self, along_horizon: SharedCompression, links: Links, n_drones: int, diameter: int
    ) -> None:
        super().__init__(along_horizon, math.inf)  # a node is given only what it senses
        self._links, self._cap, self._diameter = links, round_cap(n_drones), diameter

    def _allocate(self, n_discs: int, n_polygons: int) -> None:
        super()._allocate(max(n_discs, MOST_KNOWN), n_polygons)

    def _exchange(self, paths: Floats, forest: ObstacleGrid, positions: Floats) -> Stage:
        return partial(self._talk, paths, forest, positions)

    def _talk(self, paths: Floats, forest: ObstacleGrid, positions: Floats) -> None:
        knowledge, links, (x, y) = self.knowledge, self._links, paths[0, 0, 0, :2].tolist()
        start_step(knowledge, 0, forest.near[: discs_near(forest, 0, (x, y), _EVERYWHERE)])
        for message in links.mailbox.overdue:  # trees do not move, so late messages still help
            if message.stamp.kind is Kind.TREES:
                learn(knowledge, 0, message.values[1:].reshape(-1, 3))
        last_change = 0.0
        for turn in range(1, self._cap + 1):
            propose(knowledge, 0, (x, y), self.rules, self._work)
            payload = np.append(last_change, knowledge.active[0, : knowledge.active_counts[0]])
            for values in links.swap(
                Kind.TREES, turn, dict.fromkeys(links.weights, payload)
            ).values():
                learned = learn(knowledge, 0, values[1:].reshape(-1, 3))
                last_change = max(last_change, turn if learned else values[0])
            if turn > last_change + self._diameter:
                break
        take_in(0, knowledge, positions[0], forest, self._views)


class Averager:
    """Distributed averaging that lost messages do not bias.

    A round moves a_ij (x_j - x_i) along each link, and both ends keep the total f_ij of what
    they have moved. The team's sum is right when f_ij = -f_ji. A lost message breaks that, so each
    end also cancels half of f_ij + f_ji whenever it hears the other. With no loss, that is zero.
    The flow to a neighbour that has gone silent is taken back.
    """

    def __init__(self, links: Links) -> None:
        self._links = links
        self._flows = {neighbour: np.zeros(4) for neighbour in links.weights}
        self._heard = dict.fromkeys(links.weights, 0)

    def pull(self, turn: int, own: Floats) -> Floats:
        """Run one round, and return what to add to ``own`` (2, 2), the optimiser's s and y."""
        links, x, total = self._links, own.ravel(), np.zeros(4)
        payloads = {j: np.concatenate([x, flow]) for j, flow in self._flows.items()}
        answers = links.swap(Kind.PLAN, turn, payloads)
        for j, flow in self._flows.items():
            if j in answers:
                self._heard[j] = links.step
                move = links.weights[j] * (answers[j][:4] - x) - 0.5 * (flow + answers[j][4:])
            else:
                move = -flow * (links.step - self._heard[j] > _PATIENCE)
            flow += move
            total += move
        return total.reshape(2, 2)
