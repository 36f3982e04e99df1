"""Files that are made from the models: the JSON Schemas, and the tables of keys. Run ``make generated``."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from qcstage.pipeline.provenance import Provenance
from qcstage.profile.loader import models_in
from qcstage.profile.model import fully_typed_profile
from qcstage.profile.table import OneOf
from qcstage.regress.suite import Suite
from qcstage.sources.evidence import EstimateRecord

_MARK = "<!-- The rest is made by `make generated`. -->\n"
# What a site sets. All other keys are the methods' thresholds, or serve rare cases.
_SITE_KEYS = frozenset(
    f"{table}.{key}"
    for table, keys in {
        "site": "name latitude longitude altitude_m",
        "radar": "wavelength_cm beamwidth_deg radar_constant_db bandwidth_mhz antenna_gain_db",
        "environment": "freezing_level_m",
        "store": "path",
        "apply": "period confirm_jumps",
        "check": "max_silence_hours",
        "input": "join_parts",
        "output": "format kdp quality",
        "zdr_offset": "sources static_db zero_is_unknown",
        "z_offset": "sources static_db zero_is_unknown",
        "blockage": "terrain",
        "sun": "transmit_offset_db",
        "sun.flux": "file",
        "pairing": "reference",
        "network": "anchor",
    }.items()
    for key in keys.split()
)


def generated_files(root: Path) -> dict[Path, str]:
    kinds = {
        "profile": fully_typed_profile(),
        "provenance": Provenance,
        "estimates": list[EstimateRecord],
        "suite": Suite,
    }
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    files = {
        root / "schemas" / f"{name}.schema.json": json.dumps(
            dialect | TypeAdapter(kind).json_schema(), indent=1, ensure_ascii=False
        )
        + "\n"
        for name, kind in kinds.items()
    }
    for name, is_wanted in (("profile", _is_site_key), ("thresholds", lambda key: not _is_site_key(key))):
        page = root / "docs" / f"{name}.md"
        head = page.read_text(encoding="utf-8").partition(_MARK)[0]
        files[page] = head + _MARK + "\n".join(_tables(fully_typed_profile(), "", is_wanted)) + "\n"
    return files


def _is_site_key(key: str) -> bool:
    return key in _SITE_KEYS


def _choices(annotation: object) -> list[object]:
    if isinstance(annotation, OneOf):
        return list(annotation.names)
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _tables(model: type[BaseModel], prefix: str, is_wanted: Callable[[str], bool]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        if _is_table(field):
            inner, brackets = models_in(field.annotation)[0], 2 if get_origin(field.annotation) is list else 1
            keys = [key for key, inner_field in inner.model_fields.items() if not _is_table(inner_field)]
            if page_keys := [key for key in keys if is_wanted(f"{prefix}{name}.{key}")]:
                yield from ("", f"## `{'[' * brackets}{prefix}{name}{']' * brackets}`", "")
                # A table that both pages have is introduced on the first.
                if page_keys == keys or _is_site_key(f"{prefix}{name}.{page_keys[0]}"):
                    yield from (" ".join((inner.__doc__ or "").split()), "")
                yield from ("|Key|Default|Meaning|", "|---|---|---|")
                yield from (_row(key, inner.model_fields[key]) for key in page_keys)
            yield from _tables(inner, f"{prefix}{name}.", is_wanted)


def _is_table(field: FieldInfo) -> bool:
    return bool(models_in(field.annotation)) and (field.description is None or field.default_factory is not None)


def _row(name: str, field: FieldInfo) -> str:
    default = "" if field.is_required() or field.default is None else json.dumps(to_jsonable_python(field.default))
    choices = ", ".join(f"`{choice}`" for choice in _choices(field.annotation))
    cells = (
        f"`{name}`{' †' if field.json_schema_extra else ''}",
        "required" if field.is_required() else f"`{default}`" * bool(default),
        f"{field.description} Choices: {choices}." if choices else field.description,
    )
    return f"|{'|'.join(map(str, cells))}|"


if __name__ == "__main__":
    for path, text in generated_files(Path.cwd()).items():
        path.write_text(text, encoding="utf-8")
