"""Files that are made from the models: the JSON Schemas, and the tables of keys. Run ``make generated``."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel, TypeAdapter
from pydantic_core import to_jsonable_python

from qcstage.pipeline.provenance import Provenance
from qcstage.profile.checking import models_in
from qcstage.profile.model import fully_typed_profile
from qcstage.profile.table import OneOf
from qcstage.regress.suite import Suite
from qcstage.sources.evidence import EstimateRecord

_MARK = "<!-- The rest is made by `make generated`. -->\n"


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
    page = root / "docs" / "profile.md"
    head = page.read_text(encoding="utf-8").partition(_MARK)[0]
    return files | {page: head + _MARK + "\n".join(_tables(fully_typed_profile(), "")) + "\n"}


def _choices(annotation: object) -> list[object]:
    if isinstance(annotation, OneOf):
        return list(annotation.names)
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _tables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in model.model_fields.items():
        if field.description is None and (inner := models_in(field.annotation)):
            brackets = 2 if get_origin(field.annotation) is list else 1
            yield from ("", f"## `{'[' * brackets}{prefix}{name}{']' * brackets}`", "")
            yield from [" ".join(inner[0].__doc__.split()), ""] if inner[0].__doc__ else []
            yield from ("| Key | Default | Meaning |", "| --- | --- | --- |", *_rows(inner[0]))
            yield from _tables(inner[0], f"{prefix}{name}.")


def _rows(model: type[BaseModel]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        if field.description is not None:
            default = (
                "required"
                if field.is_required()
                else ""
                if field.default is None
                else f"`{json.dumps(to_jsonable_python(field.default))}`"
            )
            choices = ", ".join(f"`{each}`" for each in _choices(field.annotation))
            meaning = f"{field.description} The choices are {choices}." if choices else field.description
            yield f"| `{name}`{' †' if field.json_schema_extra else ''} | {default} | {meaning} |"


if __name__ == "__main__":
    for path, text in generated_files(Path.cwd()).items():
        path.write_text(text, encoding="utf-8")
