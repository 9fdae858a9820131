"""The choice of steps, on ordinary differential equations behind the stepper's methods."""

from types import SimpleNamespace

import numpy as np
import pytest

from rheoforge.errors import InputError
from rheoforge.formula.evaluation import parse
from rheoforge.formula.quantity import Quantity
from rheoforge.model.time import Time, as_time, write_times
from rheoforge.stepping.march import March, Stalled
from rheoforge.stepping.schedule import Schedule
from rheoforge.stepping.stepper import StepFailed


def schedule(text, end, **parameters):
    values = {name: Quantity(own, name) for name, own in {"t": 0, **parameters}.items()}
    return Schedule([([parse(text)], values)], np.array([[0.3, 0.4], [0.8, 0.1]]), end)


class Equation:
    """dx/dt = rate(x, u), where u, like a flow, is a formula of t and x with no derivative."""

    def __init__(self, rate, u="0", longest=np.inf):
        self.rate, self.u, self.longest, self.shifts = rate, parse(u), longest, []

    def snapshot(self, time, x):
        return {"x": np.array([x]), "u": np.array([float(self.u.evaluate({"t": time, "m": x}))])}

    def advance(self, time, shift, past, guess):
        self.shifts.append(shift)

        def residual(x):
            return shift * x + past["x"][0] - self.rate(x, self.snapshot(time, x)["u"][0])

        x = guess["x"][0]
        for _ in range(20 if shift * self.longest > 1.5 else 0):
            with np.errstate(all="ignore"):
                x -= (change := 1e-7 * (old := residual(x)) / (residual(x + 1e-7) - old))
            if abs(change) < 1e-11:
                return self.snapshot(time, x)
        raise StepFailed("there is no root")

    def distance(self, first, second):
        ends = ((first[key][0], second[key][0]) for key in first)
        return max(abs(a - b) / max(abs(a), abs(b), 1e-300) for a, b in ends)

    def run(self, first, time):
        """Return the state at each time to write."""
        self.march = march = March(self, time, schedule(self.u.text, time.end, m=1), True)
        march.begin(self.snapshot(0.0, first))
        states = []
        while march.state.time < time.end:
            march.step()
            states += [march.state] * march.is_at_write_time
        return states


def errors(states, exact):
    return np.array([state.solutions[-1]["x"][0] - exact(state.time) for state in states])


def relaxing(x, u):
    return u - x


def test_given_steps_have_second_order_and_an_estimate_of_their_error():
    found = []
    for step in (0.1, 0.05, 0.025):
        equation = Equation(lambda x, u: -x * x)
        states = equation.run(1.0, Time(2, step, 1))
        found.append(errors(states, lambda t: 1 / (1 + t))[-1])
        assert states[-1].steps == round(2 / step)
        assert states[-1].error == pytest.approx(abs(found[-1]), rel=0.3)
        assert len(set(equation.shifts)) == 3  # to settle, to start, and for all the rest
    assert np.log2(found[1] / found[2]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_chosen_steps_meet_the_tolerance_and_seldom_change(tolerance):
    equation = Equation(relaxing, "1")
    states = equation.run(0.0, Time(10, tolerance=tolerance))
    error = abs(errors(states, lambda t: 1 - np.exp(-t))).max()
    assert tolerance / 20 < error < tolerance
    assert error / 3 < states[-1].largest_error < 3 * error
    assert [state.time for state in states] == list(range(1, 11))
    assert np.count_nonzero(np.diff(equation.shifts)) < 25
    assert states[-1].steps < 5 / np.sqrt(tolerance)


@pytest.mark.parametrize("step", [None, 0.02])
@pytest.mark.parametrize(
    ("u", "on", "off"),
    [
        ("Heaviside(t - 0.337)", 0.337, 9),
        ("Heaviside(t)", 0, 9),
        ("Piecewise((0, t < 1), (1, t <= 1.5), (0, True))", 1, 1.5),
        ("Piecewise((1, Abs(t - 1.23) < 1e-6), (0, True))", 1.23 - 1e-6, 1.23 + 1e-6),
    ],
)
def test_steps_end_on_each_jump_in_the_data(u, on, off, step):
    def exact(t):
        return np.exp(-max(t - off, 0)) - np.exp(-max(t - on, 0))

    states = Equation(relaxing, u).run(0.0, Time(2, step, 0.5))
    assert abs(errors(states, exact)).max() < 1e-3 * exact(min(off, 2))
    assert states[-1].steps < 130


@pytest.mark.parametrize(
    ("u", "area"),
    [
        ("1 + 1e4*exp(-((t - 7.3)/1e-4)^2)", np.sqrt(np.pi)),
        ("1 + 1e3*Max(0, 1 - Abs(t - 7.3)/1e-3)", 1.0),
    ],
)
def test_a_short_pulse_is_not_stepped_over(u, area):
    def exact(t):
        return 1 + area * np.exp(7.3 - t) * (t > 7.3)

    assert abs(errors(Equation(relaxing, u).run(1.0, Time(10)), exact)).max() < 3e-3
    assert Equation(relaxing, u).run(1.0, Time(10, 0.5))[-1].hurried == 7.5


def test_data_whose_period_is_the_time_between_writes_are_followed():
    w = 2 * np.pi
    states = Equation(relaxing, "sin(2*pi*t)").run(0.0, Time(4, write_every=1))
    assert abs(errors(states, lambda t: w * (np.exp(-t) - 1) / (1 + w * w))).max() < 3e-4


def test_a_flow_may_start_from_zero_at_any_power_and_jump_by_itself():
    states = Equation(lambda x, u: u, "t^3").run(0.0, Time(1))
    assert abs(errors(states, lambda t: t**4 / 4)).max() < 3e-4
    assert states[-1].steps < 200
    states = Equation(lambda x, u: u, "100*exp(-((t - 0.7)/0.01)^2)").run(0.0, Time(1))
    assert states[-1].solutions[-1]["x"] == pytest.approx(np.sqrt(np.pi), rel=1e-3)
    assert states[-1].steps < 400
    states = Equation(lambda x, u: 1.0, "1 + Heaviside(m - 0.437)").run(0.0, Time(1))
    assert states[-1].solutions[-1]["u"] == 2
    assert states[-1].steps < 120


@pytest.mark.parametrize("step", [None, 0.05])
def test_a_runaway_stops_the_run_at_its_time(step):
    equation = Equation(lambda x, u: np.exp(x))
    with pytest.raises(Stalled, match="steps shrank"):
        equation.run(0.0, Time(2, step))
    assert equation.march.state.time == pytest.approx(1, abs=0.03 if step else 3e-3)
    assert equation.march.state.steps < 500


@pytest.mark.parametrize("step", [None, 0.01])
def test_a_start_that_does_not_suit_its_walls_keeps_the_estimate_close(step):
    """A cold slab between hot walls, in its sine modes."""
    waves = np.pi * np.arange(1, 400, 2)
    rates, steady = waves**2, np.sqrt(8) / waves
    slab = SimpleNamespace(
        advance=lambda _, shift, past, __: {"x": (rates * steady - past["x"]) / (shift + rates)},
        distance=lambda first, second: np.linalg.norm(first["x"] - second["x"]),
    )
    march = March(slab, Time(0.1, step, 0.1), schedule("1", 0.1), True)
    march.begin({"x": 0 * rates})
    while march.state.time < 0.1:
        march.step()
    error = np.linalg.norm(march.state.solutions[-1]["x"] + steady * np.expm1(-0.1 * rates))
    assert error < 1e-3
    assert error / 2 < march.state.error < 10 * error  # an order of magnitude, as the guide says


def test_a_given_step_that_fails_is_split():
    states = Equation(relaxing, "1", longest=0.08).run(0.0, Time(1, 0.1))
    assert abs(errors(states, lambda t: 1 - np.exp(-t))).max() < 1e-3
    assert states[-1].split.endswith("there is no root")


def test_jumps_are_found_through_parameters_and_only_where_the_time_alone_decides():
    found = schedule("a*x + Heaviside(x - t)", 3.5, a="Mod(t, period)", period=1)
    assert [jump.after for jump in found.jumps] == pytest.approx([1, 2, 3], abs=1e-11)
    with pytest.raises(InputError, match="may jump more than 100,000 times"):
        schedule("floor(1e9*t)", 1)


def test_the_times_to_write_are_round_and_end_at_the_end():
    assert write_times(Time(1, write_every=0.3)) == [0.3, 0.6, 0.9, 1]
    assert write_times(Time(3600))[:2] == [200, 400]
    assert write_times(Time(1, step=0.03))[:2] == [0.06, 0.12]
    assert write_times(Time(1, write_every=5)) == [1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "time: give the end"),
        ({"end": 1, "steps": 3}, "did you mean 'step'"),
        ({"end": -1}, "time.end: expected a time above zero"),
        ({"end": "1 m"}, "time.end: expected a time"),
        ({"end": 1, "step": 1e-7}, "time.step: .* the limit is 1,000,000"),
        ({"end": 1, "write_every": 1e-5}, "time.write_every: .* the limit is 10,000"),
        ({"end": 1, "tolerance": 1}, "time.tolerance: expected a number from"),
    ],
)
def test_a_bad_table_is_refused_by_its_key(table, message):
    with pytest.raises(InputError, match=message):
        as_time(table)
