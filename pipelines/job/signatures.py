"""Pydantic models made from Python signatures, so that a job's keys are a function's arguments."""

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    WrapValidator,
    create_model,
    model_validator,
)
from pydantic_core import PydanticCustomError

from regrid.errors import suggestion

#: For a class that YAML cannot hold, the types that a job gives in its place. Else None.
Substitutes = Callable[[object], list[Any] | None]

_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


class Keys(BaseModel):
    """A mapping in a job. An unknown key is refused with a suggestion."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        if given is None:
            return {}
        if not isinstance(given, dict):
            raise fault(f"Found {described(given)}. Give a mapping of: {', '.join(known)}.")
        for key in given:
            if key not in known:
                remedy = "Put a space after the colon." if ":" in key else suggestion(key, known)
                raise fault(f"Unknown key '{key}'. {remedy}", key)
        return given

    def stated(self) -> dict[str, Any]:
        """The keys that the job states, so that the others keep the function's own defaults."""
        fields = type(self).model_fields
        return {
            fields[name].alias or name: getattr(self, name)
            for name in fields
            if name in self.model_fields_set
        }


def fault(message: str, key: str | None = None) -> PydanticCustomError:
    """A validation error in our own words, which lies at ``key`` of the value if one is given."""
    return PydanticCustomError("job", "{message}", {"key": key, "message": message})


def described(value: object) -> str:
    """A value as a message should quote it."""
    if isinstance(value, list):
        return f"a list of {len(value)}"
    if isinstance(value, dict):
        return "a mapping"
    return "nothing" if value is None else repr(value)[:60]


def fields_of(
    function: Callable[..., object], substitutes: Substitutes, skip: int = 0, optional: bool = False
) -> dict[str, Any]:
    """Pydantic fields for the arguments of a function or dataclass, less the first ``skip``."""
    hints, descriptions = get_type_hints(function), _documented(inspect.getdoc(function) or "")
    fields = {}
    for name, parameter in list(inspect.signature(function).parameters.items())[skip:]:
        annotation = yaml_type(hints[name], substitutes) if name in hints else None
        if annotation is None or parameter.kind is parameter.VAR_KEYWORD:
            continue
        default = parameter.default
        if default is parameter.empty:
            default = None if optional else ...
        fields[name] = (annotation, Field(default, description=descriptions.get(name)))
    return fields


def model(
    name: str, fields: Mapping[str, Any], base: type[Keys] = Keys, doc: str | None = None
) -> Any:
    """A model with these fields. It is described by the first paragraph of ``doc``."""
    summary = " ".join(inspect.cleandoc(doc or "").split("\n\n")[0].split())
    return create_model(name, __base__=base, __doc__=summary, **fields)


def yaml_type(annotation: Any, substitutes: Substitutes = lambda kind: None) -> Any:
    """The part of a Python annotation that YAML can give, or None if there is no such part."""
    members = _members(annotation)
    if Any in members or object in members:
        return Any
    by_shape: dict[str, list[Any]] = {}
    for member in members:
        replaced = substitutes(member)
        for choice in [_converted(member, substitutes)] if replaced is None else replaced:
            if choice is not None and choice not in by_shape.setdefault(_shape(choice), []):
                by_shape[_shape(choice)].append(choice)
    if "<mapping>" in by_shape:
        # Prefer a model to a plain dict: only the model can say what is wrong with a key.
        by_shape["<mapping>"] = [min(by_shape["<mapping>"], key=lambda c: get_origin(c) is dict)]
    wanted = _wanted(by_shape)
    if not wanted:
        return None
    tagged = [
        Annotated[_first_of(choices, wanted), Tag(shape)] for shape, choices in by_shape.items()
    ]

    def check_shape(value: object) -> object:
        if not any(_fits(value, choice) for choice in by_shape.get(_shape_of_value(value), ())):
            raise fault(f"Found {described(value)}. Give {wanted}.")
        return value

    if len(tagged) == 1:
        return Annotated[tagged[0], BeforeValidator(check_shape)]
    either = Union[tuple(tagged)]  # type: ignore[valid-type]  # noqa: UP007
    return Annotated[either, Discriminator(_shape_of_value), BeforeValidator(check_shape)]


def _members(annotation: Any) -> list[Any]:
    """The members of a union. An array becomes a list of numbers, or of rows of them."""
    array = [float, list[float | list[float]]]
    if annotation is ArrayLike:
        return array
    if (get_origin(annotation) or annotation) in (np.ndarray, NDArray):
        return array[1:]
    if type(annotation).__name__ == "TypeAliasType":
        return _members(annotation.__value__)
    if get_origin(annotation) not in (Union, UnionType):
        return [annotation]
    members, within = list(get_args(annotation)), get_args(ArrayLike)
    if within and all(member in members for member in within):
        members = [member for member in members if member not in within] + array
    return [inner for member in members for inner in _members(member)]


def _converted(member: Any, substitutes: Substitutes) -> Any:
    origin, arguments = get_origin(member) or member, get_args(member)
    if member in _WORDS or member is NoneType or origin is Literal:
        return member
    if isinstance(member, type) and issubclass(member, Keys):
        return member
    if isinstance(member, type) and is_dataclass(member):
        return model(member.__name__, fields_of(member, substitutes), doc=member.__doc__)
    if origin not in (tuple, list, Sequence, Iterable, dict, Mapping):
        return None
    inner = [yaml_type(argument, substitutes) for argument in arguments if argument is not ...] or [
        Any
    ]
    if None in inner:
        return None
    if origin in (dict, Mapping):
        return dict[str, inner[-1]]  # type: ignore[valid-type]
    if origin is tuple and arguments and ... not in arguments:
        return tuple[tuple(inner)]  # type: ignore[misc]
    return list[inner[0]]  # type: ignore[valid-type]


def _shape(choice: Any) -> str:
    origin = get_origin(choice) or choice
    if origin in (list, tuple):
        return "<list>"
    is_mapping = origin is dict or (isinstance(origin, type) and issubclass(origin, Keys))
    return "<mapping>" if is_mapping else "<value>"


def _shape_of_value(value: object) -> str:
    if isinstance(value, list | tuple):
        return "<list>"
    return "<mapping>" if isinstance(value, dict) else "<value>"


def _fits(value: Any, choice: Any) -> bool:
    return get_origin(choice) is not tuple or len(value) == len(get_args(choice))


def _first_of(choices: list[Any], wanted: str) -> Any:
    """The first choice that fits. Numbers go before text, so that "2" is a number."""
    if _shape(choices[0]) != "<value>":
        return _either(choices)
    rank = {int: 0, float: 1, str: 3, Annotated: 4}
    choices = sorted(choices, key=lambda choice: rank.get(get_origin(choice) or choice, 2))
    words = [word for c in choices if get_origin(c) is Literal for word in get_args(c)]

    def check(value: Any, validate: Any) -> Any:
        if isinstance(value, bool) and bool in choices:
            return value
        if isinstance(value, str) and value.strip().isdigit() and int(value) in words:
            return int(value)
        try:
            if not isinstance(value, bool):
                checked = validate(value)
                if _overflows(checked):
                    raise fault(f"Found {described(value)}, which is out of range. Correct it.")
                if not (isinstance(checked, float) and math.isnan(checked)):
                    return checked
        except ValidationError:
            pass
        remedy = f"Give {wanted}."
        if isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d+", value) and float in choices:
            remedy = "Give a number with a decimal point, and no separators."
        elif isinstance(value, str) and words and all(isinstance(word, str) for word in words):
            remedy = (
                suggestion(value, words) if len(choices) - (NoneType in choices) == 1 else remedy
            )
        raise fault(f"Found {described(value)}. {remedy}")

    return Annotated[_either(choices), WrapValidator(check)]


def _overflows(value: object) -> bool:
    """Whether a number is too large for an array of integers, or too small to divide by."""
    if isinstance(value, int):
        return abs(value) >= 2**63
    return isinstance(value, float) and 0 < abs(value) < 1e-100


def _either(choices: list[Any]) -> Any:
    either = Union[tuple(choices)]  # type: ignore[valid-type]  # noqa: UP007
    if len(choices) - (NoneType in choices) < 2:
        return either
    return Annotated[either, Field(union_mode="left_to_right")]


def _wanted(by_shape: Mapping[str, list[Any]]) -> str:
    phrases = []
    for shape, choices in by_shape.items():
        for choice in choices:
            if get_origin(choice) is Literal:
                phrases += [str(word) for word in get_args(choice)]
            elif get_origin(choice) is tuple:
                phrases.append(f"a list of {len(get_args(choice))} values in [brackets]")
            elif shape == "<list>":
                phrases.append("a list, with a dash for each item or in [brackets]")
            elif shape == "<mapping>":
                keys = ", ".join(list(getattr(choice, "model_fields", ()))[:4])
                phrases.append(f"a mapping with keys such as {keys}" if keys else "a mapping")
            elif choice is not NoneType:
                phrases.append(_WORDS.get(choice, "a path"))
    return " or ".join(dict.fromkeys(phrases))


def _documented(doc: str) -> dict[str, str]:
    """The entries in the Parameters section of a docstring. Other sections are ignored."""
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(?=^[^\n]+\n-{3,}$|\Z)", doc)
    entry = r"(?m)^(\w+(?:, \w+)*)(?: : .*)?\n((?:\n* {4}.*\n?)+)"
    return {
        name: " ".join(text.replace("``", "").split())
        for names, text in re.findall(entry, section[1] if section else "")
        for name in names.split(", ")
    }
