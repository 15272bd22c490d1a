"""Saving Datasets as Zarr, SEG-Y or text."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import xarray as xr

from regrid.dataset.axes import kind_of
from regrid.errors import InputError
from regrid.files.atomic import check_file_output
from regrid.files.paths import PathLike, local_file, output_format
from regrid.tasks.sources import require_task_arrays


def save(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    variable: str | None = None,
    sample_format: Literal["ieee", "ibm"] | None = None,
    zarr_format: Literal[2, 3] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a Dataset into a Zarr store, a SEG-Y file or a text table, by the path's suffix.

    The output appears under its name only when it is whole.

    Parameters
    ----------
    path
        Ends in ``.zarr``; in ``.sgy`` or ``.segy``; or, for points and horizons, in ``.xyz``,
        ``.csv``, ``.tsv``, ``.txt`` or ``.dat``.
    overwrite
        Replace an existing output, once the new one is finished.
    resume
        Keep the chunks that an interrupted run wrote to a store. SEG-Y and text start again.
    variable
        The one variable to write as SEG-Y or text. SEG-Y takes ``amplitude`` by default.
    sample_format
        The floats of a SEG-Y file: ``ieee`` by default, or ``ibm`` for old programs.
    zarr_format
        3 by default, or 2 for older readers. TensorStore opens both.
    storage_options
        Settings for fsspec, for a store at an address such as ``s3://``.
    """
    prepare_save(
        data,
        path,
        overwrite=overwrite,
        resume=resume,
        variable=variable,
        sample_format=sample_format,
        zarr_format=zarr_format,
        storage_options=storage_options,
    )()


def prepare_save(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    variable: str | None = None,
    sample_format: str | None = None,
    zarr_format: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    job: str | None = None,
    fingerprint: str | None = None,
) -> Callable[[], None]:
    """Make every check of :func:`save` without writing, and return the call that writes.

    ``job`` and ``fingerprint`` are recorded in a store.
    """
    require_task_arrays()
    kind_of(data)
    target = output_format(path)
    unused: dict[str, dict[str, Any]] = {
        "zarr": {"variable": variable, "sample_format": sample_format},
        "segy": {"zarr_format": zarr_format, "storage_options": storage_options},
    }
    unused["table"] = unused["segy"] | {"sample_format": sample_format}
    if given := [name for name, value in unused[target].items() if value is not None]:
        kind = {"zarr": "a Zarr store", "segy": "SEG-Y", "table": "text"}[target]
        raise InputError(f"The output is {kind}, to which {given[0]} does not apply. Drop it.")

    if target == "zarr":
        from regrid.files.zarr import check_store_output, write_store

        options: dict[str, Any] = {
            "overwrite": overwrite,
            "resume": resume,
            "storage_options": storage_options,
            "fingerprint": fingerprint,
        }
        check_store_output(path, **options)
        return partial(write_store, data, path, zarr_format=zarr_format or 3, job=job, **options)
    file = local_file(path)
    check_file_output(file, overwrite)
    if target == "segy":
        from regrid.files.segy.plan import prepare
        from regrid.files.segy.write import write_segy

        outgoing = prepare(data, variable, sample_format or "ieee")
        return partial(write_segy, outgoing, file, overwrite)
    from regrid.files.tables.write import table_variables, write_table

    return partial(write_table, data, table_variables(data, variable), file, overwrite)
