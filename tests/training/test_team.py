import pytest

from mixfa.utils.process_group import ProcessGroup


@pytest.mark.parametrize(
    ("rows", "most", "size"), [(7, 100, 3), (1000, 64, 3), (5, 2, 4), (9, 3, 1)]
)
def test_chunks_cover_every_row_once_and_all_processes_get_as_many(rows, most, size):
    teams = [ProcessGroup(rank, size) for rank in range(size)]
    chunks = [own.chunks(rows, most) for own in teams]
    taken = [[row for part in own for row in range(rows)[part]] for own in chunks]
    assert taken == [list(range(rows)[own.shard(rows)]) for own in teams]
    assert [row for own in taken for row in own] == list(range(rows))
    assert len({len(own) for own in chunks}) == 1
    assert all(0 < part.stop - part.start <= most for own in chunks for part in own)
