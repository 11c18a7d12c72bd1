"""Build a climatology, by default the paper's, from the files that an ERA5 recipe fetched."""

import datetime
from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr

from data_recipes.pieces import plan, reporting, season_options
from xdamp.climatology.seasonal import climatology_prior
from xdamp.errors import InputError
from xdamp.io.fields import check_output, open_field, write_whole


@click.command(context_settings={"show_default": True})
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@season_options
def main(folder: Path, output: Path, time: datetime.datetime, years: tuple[int, int], window: int) -> None:
    """Write to OUTPUT the mean, standard deviation and lengthscale of the fields in FOLDER."""
    with reporting():
        paths = sorted(folder.glob("*_????????-??T??.nc"))
        if len(sources := {path.name.rpartition("_")[0] for path in paths}) != 1:
            raise InputError(
                f"{folder} holds {sorted(sources) or 'no fetched files'}, and must hold one variable from "
                "one source. Fetch each into a folder of its own."
            )
        check_output(output, inputs=paths)
        try:
            series = xr.concat([open_field(path, chunks={"time": 1}) for path in paths], "time", join="exact")
        except xr.AlignmentError as error:
            raise InputError(f"The files in {folder} are not all on one grid.") from error
        needed = pd.DatetimeIndex(np.concatenate(plan(time, years, window)))
        if len(absent := needed.difference(series.indexes["time"])):
            raise InputError(
                f"{folder} lacks {len(absent)} of the {len(needed)} times, such as {absent[0]}. "
                "Run the fetch again with the same options."
            )
        series = series.drop_duplicates("time").sel(time=needed.values)
        prior = climatology_prior(series, time, years=years, window=window)
        assert not isinstance(prior, dict)
        result = xr.Dataset({series.name: prior.mean, f"{series.name}_std": prior.sigma})
        result.attrs = {
            "title": f"Climatology for {time:%d %B, %H} UTC, {years[0]} to {years[1]}",
            "source": sources.pop(),
            "window_days": window,
            "lengthscale": prior.lengthscale,
        }
        write_whole(output, result.to_netcdf, inputs=paths)
    click.echo(f"Wrote {output} from {len(needed)} fields; the lengthscale is {prior.lengthscale}.")


if __name__ == "__main__":
    main()
