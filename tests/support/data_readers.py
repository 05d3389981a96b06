"""Reads the folder of `data_sets.py` with real tools, and compares what they give with the truth.

    python -m tests.support.data_readers fork|spawn URL MOUNTED_FOLDER

Each tool is used in a worker process, where it finds nothing fetched yet, and then in the parent.
"""

import multiprocessing
import sqlite3
import sys
import warnings
from contextlib import closing

import fsspec
import numpy

from tests.support import data_sets


def with_pandas(url, _):
    import pandas

    assert pandas.read_parquet(f"{url}/trips").equals(data_sets.trips())


def with_pyarrow(url, _):
    import pyarrow.dataset

    files, path = fsspec.url_to_fs(f"{url}/trips")
    table = pyarrow.dataset.dataset(path, filesystem=files).to_table()
    assert table.to_pandas().equals(data_sets.trips())


def with_duckdb(url, _):
    import duckdb

    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.register_filesystem(fsspec.filesystem("shoal"))
        rows = database.sql(f"SELECT * FROM '{url}/trips/*.parquet' ORDER BY trip").df()
    assert rows.equals(data_sets.trips())


def with_dask(url, _):
    import dask.dataframe

    rows = dask.dataframe.read_parquet(f"{url}/trips").compute()
    assert rows.reset_index(drop=True).equals(data_sets.trips())


def with_xarray(url, _):
    import xarray

    for store in ("weather.zarr", "weather-v2.zarr"):
        assert numpy.array_equal(xarray.open_zarr(f"{url}/{store}")["rain"], data_sets.field())


def with_h5py(url, _):
    import h5py

    rows = sorted(numpy.random.default_rng(0).choice(3000, 200, replace=False))
    with fsspec.open(f"{url}/samples.h5") as file, h5py.File(file) as samples:
        assert numpy.array_equal(samples["x"][rows], data_sets.samples()[rows])


def with_polars(_, folder):
    import polars

    assert polars.read_parquet(f"{folder}/trips/*.parquet").to_pandas().equals(data_sets.trips())


def with_safetensors(_, folder):
    from safetensors.numpy import load_file

    weights = load_file(f"{folder}/model.safetensors")
    assert numpy.array_equal(weights["embedding"], data_sets.samples())


def with_sqlite(_, folder):
    with closing(sqlite3.connect(f"file:{folder}/labels.db?immutable=1", uri=True)) as database:
        rows = database.execute("SELECT * FROM trips ORDER BY trip").fetchall()
    assert rows == list(data_sets.trips().itertuples(index=False, name=None))


TOOLS = [
    *(with_pandas, with_pyarrow, with_duckdb, with_dask, with_xarray, with_h5py),
    *(with_polars, with_safetensors, with_sqlite),
]


def use(tool, url, folder):
    warnings.simplefilter("ignore")
    tool(url, folder)
    return tool.__name__


def rest_of(file):
    return file.read()


if __name__ == "__main__":
    method, url, folder = sys.argv[1:]
    opened = fsspec.open(f"{url}/images/0007.jpg").open()  # Before the workers start.
    opened.seek(100)
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert pool.apply(rest_of, [opened]) == data_sets.image(7)[100:]
        print(*pool.starmap(use, [(tool, url, folder) for tool in TOOLS], chunksize=1))
    print(*(use(tool, url, folder) for tool in TOOLS))
