"""Jobs take surfaces from tables, and match a grid file to a cube by position."""

from dataclasses import replace

import numpy as np

import regrid

GRID = regrid.BinGrid((620200, 6074300), 90, (25, 12.5), (6, 6))


def statics():
    cube = regrid.synthetic.cube(GRID, 4.0 * np.arange(30, 60))
    return cube, (0.04 * (cube.cdp_x - 620200)).drop_attrs().to_dataset(name="z")


def test_a_grid_file_of_statics_is_matched_by_position(tmp_path):
    cube, shifts = statics()
    regrid.save(shifts, tmp_path / "statics.zmap")  # This reorders the nodes.
    found = cube.seismic.shift(regrid.open_surface(tmp_path / "statics.zmap"))
    np.testing.assert_allclose(found.amplitude, cube.seismic.shift(shifts).amplitude, atol=1e-5)


def test_a_table_is_opened_as_a_surface(tmp_path, command):
    regrid.save(statics()[1], tmp_path / "top.xyz")
    (tmp_path / "job.yaml").write_text(
        "input: top.xyz\nsteps: [{regrid: {grid: {like: top.xyz}}}]\noutput: top.irap"
    )
    assert command("run", tmp_path / "job.yaml").status == 0
    top = regrid.open_surface(tmp_path / "top.irap", grid=replace(GRID, first=(7, 7)))
    np.testing.assert_allclose(top.z, statics()[1].z, atol=1e-6)
    assert "6 x 6" in command("info", tmp_path / "top.xyz", "--read", "kind=surface").out
