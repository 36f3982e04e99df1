"""The one download that qcstage makes."""

import http.client
import time
import urllib.error
import urllib.request

from qcstage.errors import FileError, ProfileError, cause_of
from qcstage.io.text.flux import MAX_FLUX_BYTES, parse_flux
from qcstage.io.writers.atomic import replacing
from qcstage.profile import Profile
from qcstage.sources.sun.settings import SunTable
from qcstage.version import __version__

# Design: the pause before each try, the size of a read, and the longest download in multiples of the time-out.
_PAUSES_S = (0.0, 0.5, 2.0)
_BLOCK_BYTES = 1 << 16
_WHOLE_TIMEOUTS = 5

# Standard: HTTP's codes for a time-out and for too many requests, and the first of those for a fault of the server.
_WORTH_RETRYING, _FIRST_SERVER_ERROR = (408, 429), 500


def refresh_flux(profile: Profile) -> str:
    """The old file stays unless the new one is whole and parses."""
    table = sun.flux if (sun := profile.table(SunTable)) else None
    if table is None or table.file is None:
        raise ProfileError(f'{profile.origin.label}: names no flux file; add [sun.flux] with file = "fluxtable.txt"')
    path = profile.locate(table.file)
    try:
        data = _download(table.url, table.timeout_s)
        days = sorted(parse_flux(data, table.url).rows)
    except FileError as error:
        raise FileError(f"{error}; {path} is as it was") from error
    with replacing(path) as part:
        part.write_bytes(data)
    return f"{path}: {len(days)} days of solar flux, up to {days[-1]}"


def _download(url: str, timeout_s: float) -> bytes:
    for pause_s in _PAUSES_S:
        time.sleep(pause_s)
        try:
            return _fetch(url, timeout_s)
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = (
                str(error) if isinstance(error, urllib.error.HTTPError) else cause_of(getattr(error, "reason", error))
            )
            if (
                isinstance(error, urllib.error.HTTPError)
                and error.code < _FIRST_SERVER_ERROR
                and error.code not in _WORTH_RETRYING
            ):
                break
    raise FileError(f"{url}: can't be fetched: {cause}; check sun.flux.url and the network")


def _fetch(url: str, timeout_s: float) -> bytes:
    request = urllib.request.Request(url, headers={"User-Agent": f"qcstage/{__version__}"})
    deadline_s, data = time.monotonic() + _WHOLE_TIMEOUTS * timeout_s, bytearray()
    with urllib.request.urlopen(request, timeout=timeout_s) as response:
        while block := response.read1(_BLOCK_BYTES):
            data += block
            if len(data) > MAX_FLUX_BYTES or time.monotonic() > deadline_s:
                raise TimeoutError("the answer is too long or too slow")
        if response.length:
            raise ConnectionError("the answer was cut short")
    return bytes(data)
