import json
import pickle
import random
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf

POINTS = np.random.default_rng(0).random((20, 2))


@pytest.fixture
def saved(channel, tmp_path):
    channel.save(tmp_path / "flow.saved")
    return tmp_path / "flow.saved"


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header.json"].tobytes())
    change(header, arrays)
    arrays["header.json"] = np.frombuffer(json.dumps(header).encode(), "u1")
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def test_a_saved_solution_comes_back_whole(channel, saved):
    loaded = rf.load(saved)
    for field in ("velocity", "pressure", "stress", "viscosity", "stream_function"):
        np.testing.assert_array_equal(*(getattr(s, field)(POINTS) for s in (loaded, channel)))
    assert loaded.summary()["boundaries"] == channel.summary()["boundaries"]


def test_a_file_of_version_1_still_loads():
    """It holds u = 4 y (1 - y) and p = 8 (1 - x), on 2 x 2 quadrilaterals at degree 2."""
    loaded, (x, y) = rf.load(Path(__file__).with_name("channel-version-1.npz")), POINTS.T
    np.testing.assert_allclose(loaded.velocity(POINTS)[:, 0], 4 * y * (1 - y), atol=1e-8)
    np.testing.assert_allclose(loaded.pressure(POINTS), 8 * (1 - x), atol=1e-7)
    np.testing.assert_allclose(loaded.shear_rate(POINTS), abs(4 - 8 * y), atol=1e-7)
    sides = loaded.summary()["boundaries"]
    assert [sides[name]["pressure"] for name in ("left", "top")] == pytest.approx([8, 4])


def test_a_pickle_of_the_first_release_still_loads():
    """Such a pickle calls this name with the header and the arrays of format version 1."""
    with np.load(Path(__file__).with_name("channel-version-1.npz")) as archive:
        arrays = dict(archive)
    data = json.loads(arrays.pop("header.json").tobytes())["solution"]
    arguments = pickle.dumps((data, arrays), protocol=3)[2:-1]
    loaded = pickle.loads(
        b"\x80\x04crheoforge.solution\nSolution.from_stored\n" + arguments + b"R."
    )
    np.testing.assert_allclose(loaded.pressure(POINTS), 8 * (1 - POINTS[:, 0]), atol=1e-7)


def test_a_later_version_is_named(saved):
    rewrite(saved, lambda header, _: header.update(version=3, writer="9.1"))
    with pytest.raises(rf.InputError, match="version 3.*rheoforge 9.1 or later"):
        rf.load(saved)


def test_pickled_objects_are_refused(saved):
    rewrite(saved, lambda _, arrays: arrays.update(extra=np.array([{}], dtype=object)))
    with pytest.raises(rf.InputError, match="not a saved solution"):
        rf.load(saved)


def test_no_array_may_be_cut_short(saved):
    whole = saved.read_bytes()
    with np.load(saved) as archive:
        names = [name for name in archive if archive[name].size > 1 and name != "header.json"]
    for name in (name for name in names if "boundaries" not in name):
        saved.write_bytes(whole)
        rewrite(saved, lambda _, arrays, name=name: arrays.update({name: arrays[name][:-1]}))
        with pytest.raises(rf.InputError, match="damaged"):
            rf.load(saved)


def test_a_damaged_file_is_refused_or_unharmed(channel, saved):
    whole, chance = saved.read_bytes(), random.Random(0)
    for _ in range(60):
        place = chance.randrange(len(whole))
        rest = whole[place + 1 :] if chance.random() < 0.8 else b""
        saved.write_bytes(whole[:place] + chance.randbytes(1) + rest)
        try:
            loaded = rf.load(saved)
        except rf.InputError as error:
            assert str(error).startswith(str(saved))
        else:
            np.testing.assert_array_equal(loaded.velocity(POINTS), channel.velocity(POINTS))
