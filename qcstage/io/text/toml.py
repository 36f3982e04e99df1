"""Writing values for a TOML file."""

import json


def toml_string(text: str) -> str:
    """As a TOML string, in ASCII where JSON's escapes allow, so that no terminal's encoding spoils it."""
    return (
        "".join(each if ord(each) > 0xFFFF else json.dumps(each)[1:-1] for each in text).replace("\x7f", "").join('""')
    )
