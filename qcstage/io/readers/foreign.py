"""Radar formats that qcstage knows but does not read, each with a program that converts it to CF/Radial."""

import re
from collections.abc import Collection

from qcstage.errors import UnreadableError

HEAD_BYTES = 512

_RADX = "LROSE's RadxConvert"
# The format, its converter, and a pattern for the first bytes of its files.
_BY_CONTENT = (
    ("CMA's standard format (CINRAD)", "PyCINRAD", rb"RSTM"),
    ("DORADE", _RADX, rb"SSWB|COMM|VOLD"),
    ("METRANET", "MeteoSwiss's Py-ART (pyart_mch)", rb"EDPF"),
    ("BUFR", f"{_RADX}, or OPERA's tools", rb".{0,64}BUFR"),
    ("CINRAD", "PyCINRAD", rb".{0,128}CINRAD|.{14}\x01\x00"),
    # The size of the header, and the version 3, 103 or 10.
    ("Furuno", "xradar", rb".[\x00\x01][\x03\x67\x0a]\x00"),
    # A tar archive of text files and moments, whose names start with "./".
    ("DataMet", "xradar", rb"(?=\./|.{0,100}(navigation|archiviation)\.txt).{257}ustar"),
)
# Its older files have no mark, and MeteoSwiss's own reader goes by their names too.
_METRANET_NAME = re.compile(r"[MP][HLMS][A-Z]\d{9}\w{2}\.\d{3}")


def _refusal(label: str, form: str, program: str) -> UnreadableError:
    return UnreadableError(
        f"{label}: can't be read: it is {form}, which qcstage does not read; convert it to CF/Radial with {program}"
    )


def refuse_known_bytes(head: bytes, label: str) -> None:
    """For a file that none of our readers claims."""
    if _METRANET_NAME.fullmatch(label.rpartition("/")[2]):
        head = b"EDPF"
    for form, program, pattern in _BY_CONTENT:
        if re.match(pattern, head, re.DOTALL):
            raise _refusal(label, form, program)


def refuse_known_netcdf(variables: Collection[str], label: str) -> None:
    """For a NetCDF file that is not CF/Radial."""
    if "radialAzim" in variables:
        raise _refusal(label, "IMD's NetCDF", "PyScanCf")
    if "Azimuth" in variables and "GateWidth" in variables:
        raise _refusal(label, "EDGE NetCDF", f"{_RADX}, or Py-ART's read_edge_netcdf")
