"""A folder with one file or store of each kind that people read through `shoal://` or a mount."""

import sqlite3
import warnings
from contextlib import closing

import h5py
import numpy
import pandas
import safetensors.numpy
import xarray

PARTS, ROWS_PER_PART = 4, 20_000
IMAGES = 40


def trips():
    rng, rows = numpy.random.default_rng(0), PARTS * ROWS_PER_PART
    return pandas.DataFrame({"trip": range(rows), "fare": rng.integers(3, 60, rows) / 2})


def field():
    return numpy.random.default_rng(1).random((240, 200))


def samples():
    return numpy.random.default_rng(2).random((3000, 256))


def image(number):
    return numpy.random.default_rng(number).bytes(20_000)


def write_data_set(root):
    for folder in ("trips", "images"):
        (root / folder).mkdir(parents=True)
    frame = trips()
    for part in range(PARTS):
        rows = frame[part * ROWS_PER_PART : (part + 1) * ROWS_PER_PART]
        rows.to_parquet(root / f"trips/part-{part}.parquet", index=False)
    for number in range(IMAGES):
        (root / f"images/{number:04}.jpg").write_bytes(image(number))
    weather = xarray.Dataset({"rain": (("day", "place"), field())})
    for name, version in (("weather.zarr", 3), ("weather-v2.zarr", 2)):
        with warnings.catch_warnings(action="ignore"):
            encoding = {"rain": {"chunks": (20, 20)}}
            weather.to_zarr(root / name, zarr_format=version, encoding=encoding)
    with h5py.File(root / "samples.h5", "w") as file:
        file["x"] = samples()
    safetensors.numpy.save_file({"embedding": samples()}, root / "model.safetensors")
    with closing(sqlite3.connect(root / "labels.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")
        frame.to_sql("trips", database, index=False)
    return root
