"""The layout of summaries."""

import numpy as np
import pandas as pd

from mixfa.report.text import format_estimates, format_shortened, format_table, lay_out


def test_facts_hang_from_their_labels_and_notes_come_last():
    kept_together = "RMSEA\N{NO-BREAK SPACE}0.050"
    facts = {"N": "12 rows", "A rather long label": "word " * 14 + kept_together}
    lines = lay_out("Title", facts, {"Table": "as it is"}, ["Look."]).splitlines()
    assert lines[:3] == ["Title", "-----", "N" + " " * 20 + "12 rows"]
    assert lines[4] == " " * 21 + "RMSEA 0.050"
    assert lines[5:] == ["", "Table", "-----", "as it is", "", "Notes", "-----", "- Look."]


def test_a_wide_table_continues_below_and_loses_no_cell():
    table = pd.DataFrame(np.arange(90.0).reshape(3, 30))
    text = format_table(table)
    assert max(map(len, text.splitlines())) <= 120
    assert {f"{value:.3f}" for value in range(90)} <= set(text.split())


def test_a_shortened_table_says_what_it_leaves_out():
    table = pd.DataFrame(np.zeros((1200, 25)))
    assert format_shortened(table).endswith("(the first 40 of 1,200 rows and 20 of 25 columns)")
    assert format_shortened(table.iloc[:40, :20]) == format_table(table.iloc[:40, :20])


def test_only_a_table_of_estimates_reads_its_column_names():
    table = pd.DataFrame(
        {"slope": [1.0, -1e-9], "slope_standard_error": [0.25, np.nan], "p_value": [1e-5, np.nan]}
    )
    rows = [line.split() for line in format_estimates(table).splitlines()]
    assert rows == [["slope", "p_value"], ["0", "1.000", "(0.250)", "<", "0.001"], ["1", "0.000"]]
    assert format_table(table).splitlines()[1].split() == ["0", "1.000", "0.250", "0.000"]
