"""A weighted, undirected graph, stored so that its size grows with its links alone."""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints


class Graph(NamedTuple):
    """The links of N nodes, with up to K for each node. A batch adds a leading axis."""

    others: Ints  # (N, K) the node at the other end
    weights: Floats  # (N, K) a_ij: positive, or 0 in an unused slot

    def dense(self) -> Floats:
        """Return the weights (N, N), with the diagonal that makes each row sum to 1."""
        matrix = np.diag(1.0 - self.weights.sum(axis=1))
        np.add.at(matrix, (np.arange(len(matrix))[:, None], self.others), self.weights)
        return matrix


def from_dense(matrix: Floats) -> Graph:
    """Return the graph of the positive entries off the diagonal of a matrix (N, N)."""
    linked = (matrix > 0.0) & ~np.eye(len(matrix), dtype=bool)
    others = np.argsort(~linked, axis=1, kind="stable")[:, : linked.sum(axis=1).max()].copy()
    return Graph(others, np.take_along_axis(matrix * linked, others, axis=1))


def no_links(*shape: int) -> Graph:
    """Return a graph, or a batch of them, of nodes that have no links."""
    return Graph(np.zeros((*shape, 0), dtype=np.int64), np.zeros((*shape, 0)))


def put_graph(batch: Graph, world: int, graph: Graph) -> Graph:
    """Replace one world's graph. Returns the batch, which is a new one if it had to grow."""
    room = graph.others.shape[1]
    if room > batch.others.shape[2]:
        more = (0, 0), (0, 0), (0, room - batch.others.shape[2])
        batch = Graph(np.pad(batch.others, more), np.pad(batch.weights, more))
    batch.weights[world, :, room:] = 0.0
    batch.others[world, :, :room], batch.weights[world, :, :room] = graph
    return batch
