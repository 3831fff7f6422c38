"""Making filled cells obey the relations, by constraint propagation."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

import numpy as np

from mixfa.data.constraints.domains import Domains
from mixfa.data.constraints.relations import Cells, LevelRanges, Relation

# Intervals around a cycle of relations can shrink for ever, by less each time.
_MAX_VISITS_PER_RELATION = 4
_MAX_DEPTH = 3  # of totals within totals, for the order in which columns are fixed


class Solver:
    """Narrows the ``domains`` in place, until no relation rules out any more values."""

    def __init__(self, relations: Sequence[Relation], domains: Domains) -> None:
        self.relations, self.domains = list(relations), domains
        self._involving = defaultdict(list)
        for index, relation in enumerate(relations):
            for name in relation.names:
                self._involving[name].append(index)
        self._propagate(range(len(relations)))

    def _propagate(self, first: Iterable[int]) -> None:
        queue = deque(first)
        for _ in range(_MAX_VISITS_PER_RELATION * len(self.relations)):
            if not queue:
                break
            self.domains.changed.clear()
            self.relations[queue.popleft()].narrow(self.domains)
            affected = {index for name in self.domains.changed for index in self._involving[name]}
            queue.extend(sorted(affected - set(queue)))

    def admits(self, proposals: Cells) -> np.ndarray:
        """Whether each row's rounded ``proposals`` are possible, given its observed cells."""
        nearest = (self.domains.nearest(name, cells) == cells for name, cells in proposals.items())
        return np.logical_and.reduce(list(nearest))

    def solve(self, proposals: Cells) -> Cells:
        """Fix one column after another at the possible value nearest to its proposal.

        Sources are fixed before targets, so a total follows from its parts. A column of bins is the
        exception: it is fixed first, at the bin of its number's proposal, which then moves that
        number out of any gap between the bins.
        """
        proposals, depth = dict(proposals), dict.fromkeys(self.domains.cells, 1)
        for relation in self.relations * _MAX_DEPTH:
            if relation.kind not in ("threshold", "skip"):
                depth[relation.target] = 1 + max(depth[name] for name in relation.sources)
        for relation in self.relations:
            if isinstance(relation, LevelRanges) and relation.bins:
                (source,) = relation.sources
                numbers = self.domains.nearest(source, proposals[source])
                proposals[relation.target] = relation.nearest_bin(numbers)
                depth[relation.target] = 0
        solved = {}
        # At equal depth, levels come before numbers, which have room to move.
        for name in sorted(depth, key=lambda n: (depth[n], not self.domains.columns[n].levels)):
            solved[name] = self.domains.fix(name, proposals[name])
            self._propagate(self._involving[name])
        return solved
