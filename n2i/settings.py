"""Settings that are declared once, as fields of a dataclass. Flags, keywords and stored keys follow."""

import dataclasses
import functools
import inspect
import math
import os
import textwrap
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, ParamSpec, Self, TypeAlias, TypeVar, get_args, get_origin

from n2i.errors import InputError, did_you_mean

PathLike: TypeAlias = str | os.PathLike[str]
Check: TypeAlias = Callable[[Any], str | None]
"""Says what to give instead of a bad value."""
P = ParamSpec("P")
R = TypeVar("R")


class UnknownKeyword(InputError, TypeError):
    """Also a TypeError, as Python's own is."""


class Setting(NamedTuple):
    help: str
    metavar: str | None = None
    check: Check | None = None  # a Literal needs none
    convert: Callable[[Any], Any] | None = None  # after the check
    alias: str | None = None  # a former flag and keyword
    key: str | None = None  # in stored settings, if that is not its name
    group: str | None = None  # of flags, in the help. It holds for the following fields too
    decides: bool | Literal["if given"] = False  # the result. "if given": by default the run chooses it
    method: str | None = None  # the one that it belongs to
    arrays: bool = True  # whether it applies to arrays, as well as to scans
    # From the field:
    name: str = ""
    type: Any = None
    default: Any = None

    @property
    def kinds(self) -> tuple[Any, ...]:
        """The members of its type."""
        return (get_origin(self.type) is not Literal and get_args(self.type)) or (self.type,)

    @property
    def choices(self) -> tuple[str, ...]:
        return next((get_args(kind) for kind in self.kinds if get_origin(kind) is Literal), ())

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        advice = self.check(value) if self.check else None
        if self.choices and value not in self.choices:
            advice = did_you_mean(str(value), self.choices)
        if advice:
            raise InputError(f"--{self.name} is {value!r}. {advice}")
        return self.convert(value) if self.convert else value


def setting(
    default: Any, help: str, metavar: str | None = None, check: Check | None = None, **more: Any
) -> Any:
    """A field of `Settings`. `more` are further attributes of its `Setting`."""
    return dataclasses.field(default=default, metadata={"setting": Setting(help, metavar, check, **more)})


@dataclasses.dataclass(frozen=True)
class Settings:
    """A subclass makes each of its fields with `setting`."""

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        settings, group = {}, None
        for field in dataclasses.fields(cls):
            group = (one := field.metadata["setting"]).group or group
            settings[field.name] = one._replace(
                name=field.name, type=field.type, default=field.default, group=group
            )
        return settings

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Those that are its own, by their names. A name wins over its alias, which stored settings hold."""
        return {
            name: keywords[word]
            for name, one in cls.declared().items()
            for word in (one.alias, name)
            if word is not None and word in keywords
        }

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        return cls(**cls.among(keywords))

    def __post_init__(self) -> None:
        for name, one in self.declared().items():
            object.__setattr__(self, name, one.checked(getattr(self, name)))

    def stored(self) -> dict[str, Any]:
        """By their keys in settings.yaml."""
        return {one.key or name: plain(getattr(self, name)) for name, one in self.declared().items()}


def plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}.{named.__qualname__}"
    return value.item() if getattr(value, "ndim", None) == 0 else value  # NumPy's numbers


def takes(*classes: type[Settings], arrays: bool = False) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Spell out a function's `**keywords` as these settings, in its signature and after its `Args`."""
    settings = [one for cls in classes for one in cls.declared().values() if one.arrays or not arrays]

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        parameters = {name: one for name, one in signature.parameters.items() if one.kind != one.VAR_KEYWORD}
        lines = [inspect.getdoc(function) or ""]
        for one in settings:
            text = f"{one.name}: {one.help}" + f" One of {', '.join(map(repr, one.choices))}." * bool(
                one.choices
            )
            lines.append(textwrap.fill(text, 100, initial_indent=" " * 4, subsequent_indent=" " * 8))
            lines += [f"    {one.alias}: Another name for {one.name}."] if one.alias else []
            for name in filter(None, (one.name, one.alias)):
                added = inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=one.default, annotation=one.type
                )
                parameters.setdefault(name, added)

        @functools.wraps(function)
        def checked(*args: P.args, **keywords: P.kwargs) -> R:
            for name in keywords.keys() - parameters.keys():
                raise UnknownKeyword(
                    f"{function.__name__} has no keyword '{name}'. {did_you_mean(name, parameters)}"
                )
            return function(*args, **keywords)

        checked.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        checked.__doc__ = "\n".join(lines)
        return checked

    return decorate


def give(what: str, is_good: Callable[[Any], Any]) -> Check:
    return lambda value: None if is_good(value) else f"Give {what}."


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def numbers(value: Any) -> list[float]:
    """Of one number, of several, or of text like `1.5:2`. None are given back if any is not a number."""
    try:
        parts: Any = value.replace(",", ".").split(":") if isinstance(value, str) else value
        found = [float(part) for part in ([parts] if is_number(parts) else parts)]
    except (TypeError, ValueError):
        return []
    return found if all(map(math.isfinite, found)) else []


def is_positive(value: Any) -> bool:
    return is_number(value) and value > 0


COUNT = give("a whole number above zero", lambda value: isinstance(value, Integral) and int(value) > 0)
