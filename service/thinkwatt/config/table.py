"""What every table of the site file has in common."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, GetPydanticSchema, model_validator
from pydantic_core import core_schema

# The ceiling keeps every product of settings finite.
Positive = Annotated[float, Field(ge=1e-30, le=1e30)]
NonNegative = Annotated[float, Field(ge=0, le=1e30)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key, value in table.items():
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; the keys are {', '.join(cls.model_fields)}")
                # Variables arrive as text, so types are lax; lax mode would also read `true` as 1.
                if isinstance(value, bool) and "bool" not in str(cls.model_fields[key].annotation):
                    raise ValueError(f"{key} cannot be true or false")
        return table


def require_distinct(what: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name!r} appears {count} times; each needs a name of its own")


def matching(pattern: str, words: str, max_length: int | None = None) -> GetPydanticSchema:
    """Annotates text that must match the pattern. Its error gives the words, which a person can read."""
    text = core_schema.str_schema(pattern=pattern, max_length=max_length)
    worded = core_schema.custom_error_schema(text, "string_pattern", custom_error_message=words)
    return GetPydanticSchema(lambda _type, _handler: worded.copy())
