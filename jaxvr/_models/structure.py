"""The class structure and period of a finite chain."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph


def closed_classes(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and the classes that cannot be left."""
    count, label = csgraph.connected_components(matrix, connection="strong")
    source = np.repeat(label, np.diff(matrix.indptr))
    leaks = np.zeros(count, bool)
    leaks[source[source != label[matrix.indices]]] = True
    return label, np.flatnonzero(~leaks)


def period(matrix: sp.csr_array, recurrent: np.ndarray) -> int:
    """The period of the closed class whose states are `recurrent`."""
    if matrix.diagonal()[recurrent].any():
        return 1
    depth = csgraph.dijkstra(matrix, indices=recurrent[0], unweighted=True)
    source_depth = np.repeat(depth, np.diff(matrix.indptr))
    inside = np.isfinite(source_depth)
    lags = source_depth[inside] + 1 - depth[matrix.indices[inside]]
    return int(np.gcd.reduce(lags.astype(np.int32)))
