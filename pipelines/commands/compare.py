"""``regrid compare``: how well two surveys repeat each other."""

import numpy as np

import regrid
from pipelines.job.plan import open_file
from regrid.files.save import prepare_save


def compare_files(
    base: str,
    monitor: str,
    window: tuple[float, float] | None,
    output: str | None,
    overwrite: bool,
    read: list[str] | None,
) -> str:
    """Save the maps if asked to, and return their medians and spread."""
    maps = regrid.compare(open_file(base, read), open_file(monitor, read), window=window)
    if output:
        prepare_save(maps, output, overwrite=overwrite)  # Refuses a bad output before the work.
    maps = maps.compute()
    if not (count := int(maps["nrms"].count())):
        raise regrid.InputError("The surveys have no live samples in common. Check the window.")
    if output:
        regrid.save(maps, output, overwrite=overwrite)
    lines = [f"{count:,} traces compared. Median (10th to 90th percentile):"]
    for name, label in (("nrms", "NRMS"), ("predictability", "Predictability"), ("shift", "Shift")):
        values = np.ma.masked_invalid(maps[name].to_numpy()).compressed()
        low, median, high = (
            np.percentile(values if len(values) else np.nan, [10, 50, 90]).round(4) + 0
        )
        unit = f" {maps[name].attrs.get('units', '')}".rstrip()
        lines.append(f"  {label:<15} {median:.3g}{unit} ({low:.3g} to {high:.3g})")
    return "\n".join(lines)
