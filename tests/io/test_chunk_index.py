"""Our own reading of HDF5's index of chunks, against the library's."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from qcstage.io.netcdf.chunk_index import chunk_table
from tests.helpers import OFFSET, apply
from validation.radar_files import shower, write_cfradial
from validation.runs import read


def tables(path, name):
    with h5py.File(path) as file, Path(path).open("rb") as raw:
        listed, ours = [], chunk_table(file[name], raw.fileno())
        file[name].id.chunk_iter(listed.append)
    theirs = sorted((list(chunk.chunk_offset), chunk.byte_offset, chunk.size) for chunk in listed)
    return ours if ours is None else [(row["place"][:-1].tolist(), row["start"], row["length"]) for row in ours], theirs


def write(shape=(9000, 7), chunks=(1, 4), libver="earliest", rows=slice(None), **options):
    with h5py.File("a.h5", "w", libver=libver) as file:
        dataset = file.create_dataset("a", shape, "i2", chunks=chunks, compression="gzip", **options)
        dataset[rows] = np.random.default_rng(0).integers(0, 99, shape)[rows]
    return "a.h5"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"libver": ("v108", "v108"), "track_times": True, "track_order": True},
        {"libver": ("v108", "v108"), "maxshape": (None, 7), "chunks": (9000, 7)},
        {"shape": (1000,), "chunks": (3,)},
    ],
)
def test_the_table_is_the_librarys(options):
    ours, theirs = tables(write(**options), "a")
    assert ours == theirs


@pytest.mark.parametrize("name", ["pair/armor.nc", "rain/monte_lema_hail.nc", "rain/nuist_rhi.nc"])
def test_real_files_have_this_index(data, name):
    ours, theirs = tables(data / name, "reflectivity")
    assert ours == theirs


@pytest.mark.parametrize("options", [{"libver": "latest"}, {"rows": slice(0, 10)}, {"rows": slice(0, 0)}])
def test_another_index_or_missing_chunks_are_left_to_the_library(options):
    assert tables(write(**options), "a")[0] is None


@pytest.mark.parametrize("seed", range(20))
def test_a_damaged_node_gives_no_table_or_one_of_the_right_size(seed):
    content, random = bytearray(Path(write(shape=(200, 7))).read_bytes()), np.random.default_rng(seed)
    nodes = [at for at in range(len(content)) if content.startswith(b"TREE\x01", at)]
    at = random.choice(nodes) + random.integers(0, 64)
    content[at : at + 4] = random.bytes(4)
    Path("a.h5").write_bytes(content)
    with h5py.File("a.h5") as file, Path("a.h5").open("rb") as raw:
        table = chunk_table(file["a"], raw.fileno())
    assert table is None or table.size == 400


def test_a_volume_with_one_ray_a_chunk_is_read_rightly(cli):
    apply(cli, OFFSET, write_cfradial(fields=shower(720), storage={"zlib": True, "chunksizes": (1, 160)}))
    np.testing.assert_array_equal(read("DBZH"), shower(720)["DBZH"] + 1)
