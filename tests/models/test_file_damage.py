"""A damaged model file is refused, or reads exactly as it was written."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from gpytorch_cuts._models.model_file import MODEL_FILE

ARRAYS = {"y": np.arange(6.0).reshape(2, 3).T, "empty": np.zeros((0, 3)), "noise": np.array(0.5)}
every_version = pytest.mark.parametrize("version", [1, MODEL_FILE.version])


@pytest.fixture
def path(tmp_path, version):
    MODEL_FILE.write(tmp_path / "model", {"version": version, "recipe": "default"}, ARRAYS)
    return tmp_path / "model"


def replace_member(path, name, content):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            if member != name or content is not None:
                new.writestr(member, content if member == name else old.read(member), compresslevel=1)


def npy(shape, data=b"", kind="<f8"):
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, {"descr": kind, "fortran_order": False, "shape": shape})
    return head.getvalue() + data


@every_version
def test_flipped_bits(path, version):
    whole, (header, arrays) = path.read_bytes(), MODEL_FILE.read(path)
    np.testing.assert_equal(arrays, ARRAYS)
    assert header["version"] == version
    directory, refused = whole.index(b"PK\x01\x02"), 0
    for place in range(len(whole)):
        for bit in range(8) if place >= directory else [place % 8]:
            with path.open("r+b") as file:
                file.write(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
            try:
                np.testing.assert_equal(MODEL_FILE.read(path), (header, ARRAYS))
            except ValueError as error:
                refused += "damaged" in str(error)
    assert refused > len(whole)


@every_version
@pytest.mark.parametrize(("shape", "size"), [((10**13,), 48), ((10**8,), 48), ((-1,), 48), ((10**7,), 8 * 10**7)])
def test_a_large_claim_allocates_nothing(path, shape, size):
    replace_member(path, "y.npy", npy(shape, bytes(size)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            MODEL_FILE.read(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("version", [MODEL_FILE.version])
@pytest.mark.parametrize("content", [None, npy((), bytes(8)), npy((), np.array(0.5).tobytes(), "<i8")])
def test_a_sound_archive_with_other_arrays(path, content):
    replace_member(path, "noise.npy", content)
    with pytest.raises(ValueError, match="damaged.*noise"):
        MODEL_FILE.read(path)
