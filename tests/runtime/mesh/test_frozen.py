import copy
import dataclasses
import pickle

import numpy as np
import pytest

import rheoforge as rf


def inputs():
    return {
        "points": np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]),
        "cells": np.array([[0, 1, 2], [0, 2, 3]]),
        "boundaries": {"floor": np.array([[0, 1]]), "seam": np.array([[0, 2]])},
        "regions": {"low": np.array([0])},
        "cell_fields": {"K": np.array([1.0, 2])},
        "point_fields": {"T": np.arange(4.0)},
    }


COPIES = {
    "built": lambda mesh: mesh,
    "pickled": lambda mesh: pickle.loads(pickle.dumps(mesh)),
    "copied": copy.copy,
    "deep": copy.deepcopy,
    "replaced": lambda mesh: dataclasses.replace(mesh, regions={"all": np.arange(2)}),
    "stored": lambda mesh: rf.Mesh.from_stored(*copy.deepcopy(mesh.to_arrays())),
    "box": lambda _: rf.box("hex", [1, 1, 2]),
}


@pytest.mark.parametrize("how", COPIES)
def test_nothing_in_a_mesh_can_be_changed(how):
    original = rf.Mesh.from_arrays(**inputs())
    assert original.parts.tolist() == [0, 0]
    mesh = COPIES[how](original)
    for array in (*mesh.to_arrays()[1].values(), mesh.parts):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)
    tables = [own for own in vars(mesh).values() if isinstance(own, dict)]
    assert len(tables) == 8
    for table in tables:
        with pytest.raises(TypeError, match=r"Mesh\.from_arrays"):
            table["new"] = np.arange(1)
        for change in (table.clear, table.update, table.popitem):
            with pytest.raises(TypeError, match=r"Mesh\.from_arrays"):
                change()


def test_the_arrays_of_a_user_stay_free_and_apart():
    given, field = inputs(), np.array([3.0, 4])
    view = field.view()
    view.flags.writeable = False
    mesh = rf.Mesh.from_arrays(**given)
    data, stored = copy.deepcopy(mesh.to_arrays())
    meshes = [mesh, rf.Mesh.from_stored(data, stored)]
    meshes.append(dataclasses.replace(mesh, cell_fields={"K": field, "view": view}))
    before = copy.deepcopy([own.to_arrays()[1] for own in meshes])
    named = (array for own in given.values() if isinstance(own, dict) for array in own.values())
    for array in (given["points"], given["cells"], field, *named, *stored.values()):
        array += 1
    np.testing.assert_equal([own.to_arrays()[1] for own in meshes], before)


def test_replacing_a_name_copies_no_geometry():
    mesh = rf.box("quad", [2, 2])
    assert dataclasses.replace(mesh, source="other").points is mesh.points
