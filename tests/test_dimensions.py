"""A grid's dimension that a model does not use is never dropped, pooled or repeated in silence."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import surveys
import xarray
from surveys import DATES

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
GRID = nsgp.grid(surveys.region(), 2000)


def layered(name, values):
    z = np.random.default_rng(0).normal(size=(len(values), *GRID.inside.shape))
    return GRID.assign(z=xarray.DataArray(z, {name: values, "y": GRID.y, "x": GRID.x}))


@pytest.mark.parametrize("build", [nsgp.Model, nsgp.Model.auto])
@pytest.mark.parametrize(("name", "values"), [("time", DATES), ("member", ["a", "b"])])
def test_layers_that_are_pooled_are_noticed_once(build, name, values):
    with pytest.warns(nsgp.DataWarning, match=f"'{name}', so its .* layers are pooled") as caught:
        build(layered(name, values), "z")
    assert len(caught) == 1


def test_a_covariate_in_each_layer_does_not_keep_the_layers_apart():
    grid = layered("time", DATES)
    with pytest.warns(nsgp.DataWarning, match="pooled"):
        nsgp.Model(grid.assign(rain=grid.z**2), "z", mean=nsgp.Linear("rain"))


def test_layers_that_are_used_are_not_noticed():
    dated, deep = layered("time", DATES), layered("depth", [1.0, 2, 4])
    nsgp.Model(dated, "z", time="time")
    nsgp.Model(dated.isel(time=[0]), "z")
    nsgp.Model(deep, "z", ["x", "y", "depth"])
    nsgp.Model(deep, "z", mean=nsgp.Linear("depth"))
    nsgp.Model(deep.assign(light=np.exp(-deep.depth)), "z", mean=nsgp.Linear("light"))
    nsgp.Model(dated.stack(station=["y", "x"], create_index=False), "z", time="time")


def test_a_covariate_with_a_dimension_that_the_response_lacks():
    grid = layered("band", [1, 2])
    grid = grid.assign(z=grid.z[0].drop_vars("band"), cover=grid.z**2)
    for call in (
        lambda: nsgp.Model(grid, "z", mean=nsgp.Linear("cover")),
        lambda: nsgp.Model.auto(grid, "z", covariates=["cover"]),
    ):
        with pytest.raises(ValueError, match=r"'cover' has the dimensions \['band', 'y', 'x'\]"):
            call()
    one = nsgp.Model(grid.isel(band=[1]), "z", mean=nsgp.Linear("cover")).data
    np.testing.assert_array_equal(one.cover, grid.cover[1].to_numpy()[GRID.inside])


def test_a_legend_or_a_palette_is_no_dimension_of_the_cells():
    grid = GRID.assign_coords(soils=["clay", "loam"]).assign(palette=(("rgb", "k"), np.eye(3)))
    found = surveys.fit().predict(grid)
    xarray.testing.assert_identical(found.to_xarray(), surveys.fit().predict(GRID).to_xarray())
    assert surveys.fit().fields(grid).mean.shape[-1] == GRID.inside.size


def test_a_dimension_of_a_map_that_is_not_read_is_left_out_with_a_notice():
    grid = layered("month", [1, 2, 3]).rename(z="rain")
    with pytest.warns(nsgp.DataWarning, match="'month', so the prediction leaves it out"):
        assert len(surveys.fit().predict(grid)) == GRID.inside.size


def test_copies_of_one_map_are_noticed():
    for grid in (layered("member", ["a", "b"]), nsgp.grid(surveys.region(), 2000, time=DATES[:2])):
        with pytest.warns(nsgp.DataWarning, match="its 2 layers get the same prediction") as caught:
            assert len(surveys.fit().predict(grid)) == 2 * GRID.inside.size
        assert len(caught) == 1


def test_a_covariate_may_bring_layers():
    grid = GRID.assign(elevation=("scenario", [0.0, 0.5]))
    assert surveys.fit("elevation").predict(grid).to_xarray()["mean"].dims == ("scenario", "y", "x")


def test_a_covariate_on_other_dimensions_does_not_multiply_the_grid():
    grid = nsgp.grid(pd.DataFrame({"lon": [11.56, 11.64], "lat": [47.83, 47.9]}), 0.02, crs=4326)
    raster = xarray.full_like(nsgp.grid(surveys.points(), 500).inside, 0.5, dtype=float)
    matched = raster.rio.reproject_match(grid)
    with pytest.raises(ValueError, match=r"\['lat', 'lon'\].*reproject_match, rename"):
        surveys.fit("elevation").predict(grid.assign(elevation=matched))
    renamed = grid.assign(elevation=matched.rename(x="lon", y="lat"))
    assert len(surveys.fit("elevation").predict(renamed)) == grid.inside.size
    assert len(surveys.fit().predict(grid.assign(elevation=matched))) == grid.inside.size


def test_a_staggered_grid_is_predicted_where_its_covariate_is():
    grid = GRID.drop_vars("inside").assign_coords(x_u=("x_u", GRID.x.values + 1000, GRID.x.attrs))
    grid["elevation"], grid["other"] = 0 * grid.y * grid.x_u, 0 * grid.y * grid.x
    np.testing.assert_array_equal(surveys.fit("elevation").predict(grid).coords.x[:5], grid.x_u)


def test_a_lazy_grid_is_not_read_again_for_its_labels_or_outliers():
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    values = np.random.default_rng(0).normal(size=(5, 6))
    zones = dask.array.from_array(np.arange(30).reshape(5, 6) % 3).map_blocks(
        read, meta=np.empty((0, 0), int)
    )
    variables = {"z": values, "zone": zones, "bad": values == values.max()}
    grid = xarray.Dataset(
        {name: (("y", "x"), x) for name, x in variables.items()},
        {"y": np.arange(5.0), "x": np.arange(6.0)},
    )
    with dask.config.set(scheduler="synchronous"):
        nsgp.Model(grid, "z", ["x", "y"], outliers="bad")
    assert reads == [(5, 6)]
