from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.measurements.clock import read_plain

NUMERALS = st.from_regex(r"-?[0-9]{1,18}(\.[0-9]{0,18})?", fullmatch=True)


def read(cells):
    return read_plain(pa.array(["1", *cells])[1:], np.ones(len(cells), bool))


@given(st.lists(NUMERALS, min_size=1, max_size=5), st.sampled_from([1, 40_000]))
def test_every_digit_is_kept_whether_compiled_or_not(cells, repeats):
    plain = read(cells * repeats)
    values = [int(units) + Fraction(int(part), 10**18) for units, part, _ in zip(*plain[:2], cells, strict=False)]
    assert values == [Fraction(cell.rstrip(".")) for cell in cells]


@pytest.mark.parametrize("cell", ["-", ".", "1e3", "1,5", "1.2.3", "--1", "1-", "9" * 19, "0." + "0" * 18 + "1", "１"])
def test_all_else_is_left_to_the_general_reader(cell):
    assert read(["1", cell]) is None
