"""What all tables of a profile share."""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

_Name = TypeVar("_Name")


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


def key(default: Any, description: str, low: float | None = None, high: float | None = None) -> Any:
    """A key with its line in the reference and its limits. A default of ``...`` makes it required."""
    return Field(default, description=description, ge=low, le=high)


def _each_once(names: list[_Name]) -> list[_Name]:
    if len(set(names)) < len(names):
        raise ValueError("names an entry twice; keep one")
    return names


def _rising(limits: list[float]) -> list[float]:
    if limits[0] > limits[1]:
        raise ValueError("write the lower limit first")
    return limits


Sources = Annotated[list[_Name], Field(min_length=1), AfterValidator(_each_once)]
Limits = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_rising)]
Words = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
