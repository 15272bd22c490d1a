"""Saving Datasets in any format."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import xarray as xr

from regrid.dataset.axes import kind_of
from regrid.errors import InputError
from regrid.files.atomic import check_file_output
from regrid.files.formats import output_format
from regrid.files.paths import PathLike, local_file


def save(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    variable: str | None = None,
    layout: Literal["charisma", "opendtect"] | None = None,
    sample_format: Literal["ieee", "ibm", "int8", "int16", "int32"] | None = None,
    scale: float | None = None,
    null: float | None = None,
    headers: Mapping[str, int | str] | None = None,
    zarr_format: Literal[2, 3] | None = None,
    compression: Literal["zstd", "blosc", "none"] | None = None,
    shards: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a Dataset into the format that the path's suffix names.

    The output appears under its name only when it is whole.

    Parameters
    ----------
    data
        A cube, traces or points.
    path
        Ends in ``.zarr``, ``.sgy``, ``.segy``, ``.zgy``, ``.nc`` or ``.seisnc``; or, for points and
        horizons, in ``.xyz``, ``.csv``, ``.tsv``, ``.txt`` or ``.dat``. A surface can also be a
        grid: ``.gri`` (binary IRAP), ``.irap`` (text) or ``.zmap``.
    overwrite
        Replace an existing output, once the new one is finished.
    resume
        Keep the chunks that an interrupted run wrote to a store. Other formats start again.
    variable
        The one variable to write, except to Zarr and netCDF. A cube's is ``amplitude`` by default.
    layout
        Write a table with inline and crossline numbers, for import as a horizon: ``charisma`` for
        Petrel, or ``opendtect``.
    sample_format
        The samples of a SEG-Y file: ``ieee`` floats by default, ``ibm`` floats for old programs,
        or integers. Classes keep their values as integers, and amplitudes are scaled.
    scale
        What one unit of an integer sample is worth. Larger samples are clipped and counted. By
        default it is chosen so that only outliers are. The text header states it.
    null
        The value to write in SEG-Y for dead traces and absent samples, in place of zero.
    headers
        Variables to write into the SEG-Y trace headers, each with its first byte and perhaps a
        type, as in ``{"water_depth": 61, "top": "233:float32"}``.
    zarr_format
        3 by default, or 2 for older readers. TensorStore opens both.
    compression
        Compresses a store without loss: ``zstd``, or ``blosc``, which first shuffles the bytes.
        The default is ``none``, which is fastest.
    shards
        Keep a store's chunks in a few large files, for object storage and file quotas.
    storage_options
        Settings for fsspec, for a store at an address such as ``s3://``.

    Returns
    -------
    None

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(time=[0, 4, 8])
    >>> regrid.save(cube, "survey.zarr")
    >>> bool((regrid.open_cube("survey.zarr").amplitude == cube.amplitude).all())
    True
    """
    prepare_save(**locals())()


def prepare_save(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    job: str | None = None,
    fingerprint: str | None = None,
    **options: Any,
) -> Callable[[], None]:
    """Make every check of :func:`save` without writing, and return the call that writes.

    ``job`` and ``fingerprint`` are recorded where the format can hold them.
    """
    kind_of(data)
    target = output_format(path)
    assert target.writer
    for name, value in options.items():
        if value is not None and name not in target.writer.options:
            raise InputError(
                f"The output is {target.name}, to which {name} does not apply. Drop it."
            )
    run: dict[str, Any] = {"overwrite": overwrite, "resume": resume, "fingerprint": fingerprint}
    check_output(path, storage_options=options.get("storage_options"), **run)
    return target.writer(path, data=data, job=job, **run, **options)


def check_output(path: PathLike, *, overwrite: bool = False, **store_options: Any) -> None:
    """Refuse an output that is taken or cannot be written, before there is a result.

    A store also takes ``resume``, ``fingerprint`` and ``storage_options``.
    """
    if not output_format(path).is_store:
        return check_file_output(local_file(path), overwrite)
    from regrid.files.zarr.drafts import check_store_output

    return check_store_output(path, overwrite=overwrite, **store_options)
