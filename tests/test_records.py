"""A record behaves as the frozen data class that it stands for."""

import copy
import dataclasses
import inspect
import pickle
import random
from dataclasses import field

import pytest

import rheoforge as rf
from rheoforge.records import comparable_record, record


def define(decorator):
    @decorator
    class Sample:
        first: int
        second: int = 2
        late: int = field(default=3, kw_only=True)
        items: tuple = field(default_factory=tuple, compare=False, repr=False)

    return Sample


def outcome(kind, args, named):
    try:
        made = kind(*args, **named)
    except TypeError:
        return "refused"
    return vars(made), repr(made), made == kind(0), hash(made) == hash(kind(0))


@pytest.mark.parametrize(("decorator", "eq"), [(record, False), (comparable_record, True)])
def test_any_call_gives_what_a_data_class_gives(decorator, eq):
    ours, standard = define(decorator), define(dataclasses.dataclass(frozen=True, eq=eq))
    rng, refusals = random.Random(0), set()
    for _ in range(300):
        args = [rng.choice([0, 2]) for _ in range(rng.randrange(5))]
        names = rng.sample(["first", "second", "late", "items", "unknown"], rng.randrange(3))
        named = {name: rng.choice([0, 3]) for name in names}
        found = outcome(ours, args, named)
        assert found == outcome(standard, args, named)
        refusals.add(found == "refused")
    assert refusals == {True, False}


def test_public_records_are_frozen_and_can_be_copied():
    side = rf.Periodic("right", offset=[1, 0])
    with pytest.raises(dataclasses.FrozenInstanceError):
        side.value = "top"
    with pytest.raises(dataclasses.FrozenInstanceError):
        del side.value
    for other in (copy.deepcopy(side), pickle.loads(pickle.dumps(side)), dataclasses.replace(side)):
        assert repr(other) == "Periodic(value='right', where=None, offset=[1, 0])"


def test_a_wrong_call_names_the_class_and_the_argument():
    assert str(inspect.signature(rf.Periodic)) == "(value, where=None, *, offset=None)"
    with pytest.raises(TypeError, match=r"Velocity\(\).*'wher'"):
        rf.Velocity(0, wher="x > 0")
