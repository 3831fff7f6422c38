"""Which correlations a factor model cannot infer, when some columns never share a row.

Such a pair is often determined all the same, through columns that share rows with both, as in a
chain of booklets. Masks here are of (entries, entries), and ``is_together`` has the pairs that
share a row.
"""

import numpy as np
from scipy.sparse import bmat, csr_array, diags_array
from scipy.sparse.csgraph import connected_components, maximum_flow

_MAX_FLOWS = 2000  # a design has few kinds of column, and scattered gaps leave few pairs in doubt


def disconnected_pairs(is_together: np.ndarray) -> np.ndarray:
    """Mark the pairs that no chain of jointly observed columns connects, in a square mask."""
    blocks = connected_components(is_together, directed=False)[1]
    return blocks[:, None] != blocks


def undetermined_pairs(is_together: np.ndarray, spans: np.ndarray, rank: int) -> np.ndarray:
    """For free loadings: the pairs that columns of fewer dimensions than factors separate.

    The loadings on one side can then be reflected, with those columns' held still, and no observed
    pair's correlation changes. By Menger's theorem the smallest such cut is a maximum flow.
    ``spans`` has each entry's share of its column's dimensions.
    """
    _, examples, kind = np.unique(is_together, axis=0, return_index=True, return_inverse=True)
    sizes = np.bincount(kind, spans).round().astype(np.int32)
    is_adjacent = is_together[np.ix_(examples, examples)]
    is_open = disconnected_pairs(is_adjacent)
    in_doubt = ~is_adjacent & ~is_open & ((is_adjacent * sizes.astype(float)) @ is_adjacent < rank)
    # Each kind of column has a way in and a way out, with its size as the capacity between them.
    links = csr_array(is_adjacent * np.int32(rank))
    network = csr_array(bmat([[None, diags_array(sizes, dtype=np.int32)], [links, None]]))
    for a, b in np.argwhere(np.triu(in_doubt))[:_MAX_FLOWS]:
        is_open[a, b] = is_open[b, a] = maximum_flow(network, len(sizes) + a, b).flow_value < rank
    return is_open[np.ix_(kind, kind)]


def undetermined_in_pattern(
    is_together: np.ndarray, may_load: np.ndarray, may_correlate: np.ndarray
) -> np.ndarray:
    """The pairs that nothing links, or whose factors are never measured in one row.

    ``may_load`` is (entries, factors), and ``may_correlate`` is (factors, factors).
    """
    loads = may_load.astype(float)
    never_met = may_correlate & (loads.T @ is_together @ loads == 0)
    return disconnected_pairs(is_together) | (loads @ never_met @ loads.T > 0)
