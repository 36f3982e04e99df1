"""Pieces of profiles, and a profile from such pieces as a file or in memory."""

from pathlib import Path

import tomli

from qcstage.profile.loader import profile_from
from qcstage.profile.model import Origin

SITE = '[site]\nname = "test"\n'
STORE = '[store]\npath = "site.sqlite"\n'
LIQUID = "[environment]\nfreezing_level_m = 9000\n"
ALL_STEPS = LIQUID + "[zdr_offset]\nstatic_db = 0.3\n[z_offset]\nstatic_db = -2\n[attenuation]\n"


def write_profile(text="", path="p.toml"):
    Path(path).write_text(text if "[site]" in text else SITE + text, encoding="utf-8")
    return path


def profile_of(text=""):
    """From text, or from the tables of a whole profile."""
    return profile_from(text if isinstance(text, dict) else tomli.loads(SITE + text), Origin())
