"""Inferring the types of a battery's items jointly.

A *battery* is a set of questionnaire or test items that share one response scale. An item's cells
alone can mislead: nobody may have chosen some of its answers, a skewed rating looks like a count,
and an item that everybody solved looks like a tick box. The other items resolve such cases.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from mixfa.data.schema.batteries.anchors import with_anchors_checked
from mixfa.data.schema.batteries.booklets import without_false_tick_boxes
from mixfa.data.schema.batteries.labels import with_shared_labels
from mixfa.data.schema.batteries.names import Stems
from mixfa.data.schema.batteries.points import with_shared_points
from mixfa.data.schema.batteries.ratings import with_ratings_as_ordinal
from mixfa.data.schema.columns import Column


def typed_together(
    columns: Sequence[Column],
    frame: pd.DataFrame,
    declared: Mapping[Hashable, Any],
    fitted: Collection[Hashable] = (),
) -> tuple[Column, ...]:
    """Revise the types that were inferred column by column, and record each battery's ``scale``.

    The ``declared`` columns keep their types. The ``fitted`` ones also keep their levels, and need
    not be in ``frame``.
    """
    stems, settled = Stems([column.name for column in columns]), {*declared, *fitted}
    revised = without_false_tick_boxes(columns, frame, stems, declared, fitted)
    revised = with_ratings_as_ordinal(revised, frame, stems, settled)
    revised = with_shared_points(revised, stems)
    revised = with_shared_labels(revised, stems, settled)
    listed = {name for name, entry in declared.items() if not isinstance(entry, str)}
    return tuple(with_anchors_checked(revised, frame, {*listed, *fitted}))
