"""The base of every table in a configuration."""

import types
import typing
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator

# Of a rig or a driver. It is no `Literal`, since other packages may register their own.
BackendName = Annotated[str, AfterValidator(lambda name: name.strip().lower())]


def alternatives(annotation: Any) -> tuple[Any, ...]:
    """The members of a union, or the type alone."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return typing.get_args(annotation)
    return (annotation,)


def choices(annotation: Any) -> tuple[Any, ...]:
    """The values that a field of `Literal` type allows."""
    return tuple(
        value
        for member in alternatives(annotation)
        if typing.get_origin(member) is Literal
        for value in typing.get_args(member)
    )


class Section(BaseModel):
    """Frozen, strict about unknown keys, and lenient about letter case.

    TOML has no null, so a key that may be left open also takes "auto".
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed_by_people(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        members = alternatives(annotation)
        if isinstance(value, bool) and bool not in members and {int, float} & set(members):
            raise ValueError("expected a number, not true or false")
        if isinstance(value, int) and not isinstance(value, bool) and str in members:
            return str(value)  # Serial numbers are often typed without quotes.
        if not isinstance(value, str):
            return value
        word = value.strip().lower().replace("_", "-").replace("neighbors", "neighbours")
        if word in ("auto", "") and type(None) in members:
            return None
        return next((c for c in choices(annotation) if str(c).lower() == word), value)
