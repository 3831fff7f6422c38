"""Finding the correlations that a factor model cannot identify from an incomplete design.

Two columns may never be observed in the same row. Their correlation is often identified all the
same, through other columns that are observed with both, as in a chain of test booklets.

All masks here have shape (entries, entries). ``is_together`` marks the pairs that are observed
together in at least one row.
"""

import numpy as np
from scipy.sparse import bmat, csr_array, diags_array
from scipy.sparse.csgraph import connected_components, maximum_flow

# A planned design has few kinds of column, and randomly missing cells leave few pairs in doubt.
_MAX_FLOWS = 2000


def disconnected_pairs(is_together: np.ndarray) -> np.ndarray:
    """Mark the pairs that no chain of jointly observed columns connects, in a square mask."""
    blocks = connected_components(is_together, directed=False)[1]
    return blocks[:, None] != blocks


def undetermined_pairs(is_together: np.ndarray, spans: np.ndarray, rank: int) -> np.ndarray:
    """Mark the pairs whose correlation an exploratory model with ``rank`` factors leaves open.

    Consider the graph that joins columns which are observed together. Suppose that removing a set
    of columns with fewer than ``rank`` dimensions in all separates a pair. The loadings on one side
    can then be reflected, with the loadings of that set held fixed, and no observed correlation
    changes. By Menger's theorem, the size of the smallest separating set is a maximum flow.

    ``spans``, of shape (entries,), divides each column's number of dimensions among its entries.
    Entries that are observed with exactly the same others are merged into one node, a *kind*.
    """
    _, examples, kind = np.unique(is_together, axis=0, return_index=True, return_inverse=True)
    sizes = np.bincount(kind, spans).round().astype(np.int32)
    is_adjacent = is_together[np.ix_(examples, examples)]
    is_open = disconnected_pairs(is_adjacent)
    in_doubt = ~is_adjacent & ~is_open & ((is_adjacent * sizes.astype(float)) @ is_adjacent < rank)
    # Split each node into an inlet and an outlet, joined by an edge whose capacity is its size.
    links = csr_array(is_adjacent * np.int32(rank))
    network = csr_array(bmat([[None, diags_array(sizes, dtype=np.int32)], [links, None]]))
    for a, b in np.argwhere(np.triu(in_doubt))[:_MAX_FLOWS]:
        is_open[a, b] = is_open[b, a] = maximum_flow(network, len(sizes) + a, b).flow_value < rank
    return is_open[np.ix_(kind, kind)]


def undetermined_in_pattern(
    is_together: np.ndarray, may_load: np.ndarray, may_correlate: np.ndarray
) -> np.ndarray:
    """Mark the pairs whose correlation a confirmatory model leaves open.

    These are the pairs that are disconnected, and those that load on two correlated factors which
    no row measures together.

    ``may_load`` is (entries, factors), and ``may_correlate`` is (factors, factors).
    """
    loads = may_load.astype(float)
    never_met = may_correlate & (loads.T @ is_together @ loads == 0)
    return disconnected_pairs(is_together) | (loads @ never_met @ loads.T > 0)
