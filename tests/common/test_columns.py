import json
import zlib

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qcstage.common.columns import pack_column, unpack_column
from qcstage.common.quantities import pack_integers, pack_long_integers, unpack_integers, unpack_long_integers
from qcstage.sources.clutter import Clutter

SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.floats(-1e4, 1e4).map(lambda x: round(x, 2)),
    st.text(max_size=3),
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=14) | st.dictionaries(st.sampled_from("ab"), inner), max_leaves=8
)


def through_json(value):
    return json.loads(json.dumps(value))


@settings(max_examples=200)
@example([1 - 2**53, 2**53 - 2])
@given(st.lists(VALUES, min_size=1, max_size=5))
def test_any_json_comes_back_with_its_types(some):
    values = through_json(some * 30)
    unpacked = unpack_column(through_json(pack_column(values)))
    assert json.dumps(unpacked).replace("-0.0", "0.0") == json.dumps(values).replace("-0.0", "0.0")


@given(st.lists(st.integers(-(2**63), 2**63 - 1)), st.lists(st.integers(-(2**31), 2**31 - 1)))
def test_whole_numbers_come_back_over_their_whole_range(long, short):
    assert unpack_long_integers(pack_long_integers(long)).tolist() == long
    assert unpack_integers(pack_integers(short)).tolist() == short


def test_noisy_rows_take_less_than_their_deflated_text():
    random = np.random.default_rng(0)
    rows = [
        {"zdr_db": round(random.normal(), 4), "cells": random.integers(900, size=(40, 5)).tolist()} for _ in range(288)
    ]
    text, columns = (len(zlib.compress(json.dumps(each).encode())) for each in (rows, pack_column(rows)))
    assert columns < 0.85 * text


@given(
    st.lists(st.none() | st.dictionaries(st.integers(0, 36_000_000), st.integers(-600, 2000), max_size=5), max_size=30)
)
def test_clutters_scans_come_back_also_if_wet_or_empty(scans):
    def row(codes):
        if codes is None:
            return {"wet": True}
        cells = sorted(codes)
        return {"gates": pack_integers([np.diff(cells, prepend=0), [codes[cell] for cell in cells]]), "whole": True}

    rows = list(map(row, scans))
    assert Clutter.unpacked_day(through_json(Clutter.packed_day(rows))) == rows
