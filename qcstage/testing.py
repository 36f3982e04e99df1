"""For users' own tests."""

from collections.abc import Mapping
from typing import Any

from qcstage.regress.compare import Tolerances, compare

__all__ = ["assert_volumes_close"]


def assert_volumes_close(actual: Any, expected: Any, tolerances: Mapping[str, float] | None = None) -> None:
    """Compare fields, masks, geometry, times and applied values, as ``qcstage compare`` does.

    Each volume is a path or a ``pyart.core.Radar``. ``tolerances`` are by field; ``"default"`` sets all others.
    A usual name such as ``"ZDR"`` stands for the field that plays this role.
    """
    __tracebackhide__ = True
    if differences := compare(expected, actual, Tolerances(tolerances or {})):
        raise AssertionError("\n  ".join(["the volumes differ (actual less expected):", *map(str, differences)]))
