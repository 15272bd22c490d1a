"""The errors and warnings that users meet. Each message gives the cause, then the remedy."""

import difflib
import math
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Data, a file or an argument cannot be used as given.

    Examples
    --------
    >>> import regrid
    >>> try:
    ...     regrid.BinGrid((0, 0), 0, (25, 25), (10, 10), step=(0, 1))
    ... except regrid.InputError as error:
    ...     print(error)
    The grid's step is (0, 1). Give increments other than zero.
    """


class ArgumentError(InputError):
    """An argument of this name cannot be used. A job then gives the line of that key."""

    def __init__(self, message: str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument


class MissingFileError(InputError, FileNotFoundError):
    """An input does not exist."""


class OutputExistsError(InputError, FileExistsError):
    """An output is already there, and overwriting was not asked for."""


class RunError(RuntimeError):
    """Work that was validly asked for failed while running."""


class RegridWarning(UserWarning):
    """A result was made, but rests on something that the user should know.

    Examples
    --------
    To stop at any such warning:

    >>> import warnings, regrid
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", regrid.RegridWarning)
    ...     cube = regrid.synthetic.cube()
    """


def warn(message: str) -> None:
    """Issue a :class:`RegridWarning`. On a Dask worker it is sent to the clients instead."""
    distributed = sys.modules.get("distributed")
    if distributed is not None and _on_worker(distributed):
        distributed.warn(message, RegridWarning)
    else:
        warnings.warn(message, RegridWarning, stacklevel=3)


def _on_worker(distributed: ModuleType) -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice closest to a misspelt word, or else all of them."""
    known = list(choices)
    close = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {', '.join(known)}."


def check_number(name: str, value: Any, positive: bool = False) -> float:
    """An argument as a float. It must be finite, and above zero if ``positive``."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        raise ArgumentError(
            f"The {name} is {value!r}. Give a {'positive' if positive else 'finite'} number.", name
        )
    return number


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an argument that is not one of its choices."""
    known = list(choices)
    if value not in known:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, known)}")
