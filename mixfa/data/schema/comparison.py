"""Whether two encodings give the cells of a tensor the same meaning."""

from mixfa.data.schema.encoding import TableEncoding


def same_columns(first: TableEncoding, second: TableEncoding) -> bool:
    """Whether both model the same columns with the same levels, in the same order."""
    left, right = ([(c.name, c.levels) for c in encoding.modelled] for encoding in (first, second))
    return left == right
