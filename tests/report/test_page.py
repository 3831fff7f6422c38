import html
import re

import numpy as np
import pandas as pd

from mixfa.report.page import Section, write_report


def shown(tmp_path, table=None, figures=None, title="Parameters"):
    path = tmp_path / "report.html"
    write_report(path, "Report", figures or {}, {title: Section(table=table)})
    cells = re.findall(r'<(?:dd|td class="number")>(.*?)</', path.read_text())
    return [html.unescape(cell) for cell in cells]


def test_p_values_read_as_in_a_paper(tmp_path):
    values = [0.0, 3e-200, 0.0009, 0.001, 0.25, 1.0, np.nan]
    expected = [*["< 0.001"] * 3, "0.001", "0.250", "1.000", ""]
    for name in ("p_value", "adjusted_p_value", "p_value_scaled"):
        assert shown(tmp_path, pd.DataFrame({name: values}, list("abcdefg"))) == expected
        assert [shown(tmp_path, figures={name: value})[0] for value in values] == expected


def test_a_column_of_the_users_may_be_called_p_value(tmp_path):
    names = ["p_value", "size"]
    table = pd.DataFrame([[1, -0.25], [-0.25, 1]], names, names)
    assert shown(tmp_path, table, title="Residual correlation")[1:3] == ["-0.25", "-0.25"]


def test_rounding_error_is_zero_but_a_small_unit_is_not(tmp_path):
    table = pd.DataFrame({"estimate": [-2.2e-16, -0.0, -0.0004, 3e-7, 0.5]}, list("abcde"))
    assert shown(tmp_path, table) == ["0.000", "0.000", "0.000", "3.0e-07", "0.500"]
    assert shown(tmp_path, table, title="Residual correlation") == [*["0.000"] * 4, "0.500"]
    assert shown(tmp_path, figures={"chi2": 3e-9, "bic": -2.2e-16}) == ["0.000", "0.000"]
