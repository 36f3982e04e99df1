"""The site profile: what users write, checked."""

from qcstage.profile.loader import load_profile
from qcstage.profile.model import Profile

__all__ = ["Profile", "load_profile"]
