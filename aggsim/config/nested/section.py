"""What every section of an experiment has in common."""

from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


def key(description: str, default: Any = ...) -> Any:
    """Declare a key, with the text that editors show for it. Without a default it is required."""
    return Field(default, description=description)


class Section(BaseModel):
    """A mapping in which null means the default. Some have a short form, which is one value."""

    model_config = ConfigDict(extra="forbid", defer_build=True)
    short_form: ClassVar[str | None] = None  # the key that a lone value stands for

    @model_validator(mode="before")
    @classmethod
    def _read(cls, value: Any) -> Any:
        """Expand the short form, refuse unknown keys, and drop those that are null."""
        if isinstance(value, str) and cls.short_form:
            value = {cls.short_form: value}
        if not isinstance(value, dict):
            raise ValueError(f"a mapping is needed, with keys from {', '.join(cls.model_fields)}")
        for name in value:
            if name not in cls.model_fields:
                raise UnknownKey(name, list(cls.model_fields))
        return {name: item for name, item in value.items() if item is not None}

    def given(self, *names: str) -> list[str]:
        """Return those of some keys that have a value."""
        return [name for name in names if getattr(self, name) is not None]

    def require_one(self, *names: str) -> Self:
        """Return the section, or refuse it unless exactly one of some keys has a value."""
        if len(self.given(*names)) != 1:
            raise ValueError(f"give exactly one of {', '.join(names)}")
        return self


class UnknownKey(ValueError):
    """The error for a key that a section does not have, with the keys that it does have."""

    def __init__(self, name: str, known: list[str]) -> None:
        self.name, self.known = name, known
