"""What a variable measures, as stated by its attribute ``quantity``."""

from typing import Literal, TypeAlias, get_args

import xarray as xr

from regrid.dataset.axes import carried_names, main_name
from regrid.errors import InputError, check_choice

Quantity: TypeAlias = Literal["amplitude", "class", "angle", "property"]

QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)


def with_quantity(data: xr.Dataset, quantity: Quantity | None) -> xr.Dataset:
    """The data with their main variable's quantity stated. None leaves them as they are."""
    if quantity is None:
        return data
    check_choice("quantity", quantity, QUANTITIES)
    if not carried_names(data):
        raise InputError(f"The data hold no numbers to be a {quantity}. Leave quantity out.")
    data = data.copy()
    variable = data.variables[main_name(data)]
    variable.attrs = variable.attrs | {"quantity": quantity}
    return data


def stated_quantity(variable: xr.Variable | xr.DataArray) -> Quantity | None:
    """A variable's quantity, or None if its attribute is missing or means something else."""
    word = str(variable.attrs.get("quantity")).strip().lower()
    return next((quantity for quantity in QUANTITIES if quantity == word), None)


def quantity_of(variable: xr.Variable | xr.DataArray) -> Quantity:
    """A variable's quantity. One that states none is treated as an amplitude."""
    return stated_quantity(variable) or "amplitude"
