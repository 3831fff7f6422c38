import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from mixfa.report.figures import render_png
from mixfa.utils.warning_filters import ignoring


def test_only_matching_warnings_are_ignored_and_only_within_the_block():
    with ignoring(UserWarning, message="few"):
        warnings.warn("few rows", stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("many rows", stacklevel=1)
    with pytest.raises(UserWarning):
        warnings.warn("few rows", stacklevel=1)


def test_plots_that_overlap_in_two_threads_leave_the_filters_as_they_were():
    """The first to start is the first to end, the order that ``catch_warnings`` gets wrong."""
    first_began, second_began, first_ended = Event(), Event(), Event()

    def draw(began, may_end):
        def plot(ax):
            ax.set_title("\u4f53\u91cd")  # the default font has no such glyphs
            began.set()
            assert may_end.wait(60)

        return render_png(plot)

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(draw, first_began, second_began)
        assert first_began.wait(60)
        second = pool.submit(draw, second_began, first_ended)
        image = first.result()
        first_ended.set()
        assert second.result() == image
    assert warnings.filters == before
