import io
import math
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxcg import bench

pytestmark = pytest.mark.quick

COSTS = {
    "a": {"p": 10, "q": 40, "r": math.inf, "s": math.inf},
    "b": {"s": math.nan, "r": 7, "q": 10, "p": 20},
}


def solve(fun, nit):
    history = SimpleNamespace(fun=np.array(fun), grad_norm=np.abs(fun))
    return SimpleNamespace(history=history, nit=nit)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_profile_worked_by_hand():
    factors, fractions = bench.profile(COSTS)
    assert factors.tolist() == [1, 2, 4]
    assert fractions["a"].tolist() == [0.25, 0.25, 0.5]
    assert fractions["b"].tolist() == [0.5, 0.75, 0.75]


def test_a_cost_of_zero_does_not_turn_the_others_into_failures():
    factors, fractions = bench.profile({"a": {"p": 0, "q": 2}, "b": {"p": 6, "q": 2}})
    assert factors.tolist() == [1, 3]
    assert fractions["b"].tolist() == [0.5, 1]


def test_nothing_solved(ax):
    (line,) = bench.plot_profile({"a": {"p": math.inf}}, ax=ax).lines
    assert line.get_ydata().tolist() == [0, 0]


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({}, "no costs"),
        ({"a": {"p": 1}, "b": {}}, "'b' has no cost for 'p'"),
        ({"a": {"p": -1}}, "not negative"),
        ({"a": {"p": None}}, "math.inf for a failure"),
    ],
)
def test_bad_costs(costs, message):
    with pytest.raises(ValueError, match=message):
        bench.profile(costs)


def test_profile_is_drawn_to_the_end_of_the_axis():
    ax = bench.plot_profile(COSTS, max_factor=8)
    plt.close(ax.figure)
    assert ax.lines[1].get_xydata().tolist() == [[1, 0.5], [2, 0.75], [4, 0.75], [8, 0.75]]
    assert ax.lines[1].get_drawstyle() == "steps-post"
    assert ax.get_xlim() == (1, 8)


@pytest.mark.parametrize(
    ("plot", "value"), [(bench.plot_profile, {"p": 1}), (bench.plot_convergence, solve([1], 1))]
)
def test_names_are_drawn_as_typed(ax, plot, value):
    names = ["_mine", r"$\nonsense$", "$5 or $6"]
    plot(dict.fromkeys(names, value), ax=ax, title=r"$\broken{$")
    picture = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    for text in [*names, r"$\broken{$"]:
        assert f">{text}</text>" in picture.getvalue()


def test_convergence_stops_at_the_last_iteration(ax):
    bench.plot_convergence(solve([4.0, -2.0, math.nan], 2), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 4], [2, 2]]
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("minimum", "drawn", "scale"), [(None, [4, -2], "linear"), (-3, [7, 1], "log")]
)
def test_convergence_of_the_value(ax, minimum, drawn, scale):
    bench.plot_convergence(solve([4.0, -2.0], 5), "fun", minimum=minimum, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == drawn
    assert ax.get_yscale() == scale


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (solve([], 3), {}, "no history"),
        (solve([[1.0], [2.0]], 1), {}, "is a batch"),
        (solve([1.0], 1), {"quantity": "loss"}, "one of grad_norm"),
        (solve([1.0], 1), {"minimum": 0}, 'quantity="fun"'),
    ],
)
def test_bad_convergence_plots(result, options, message):
    with pytest.raises(ValueError, match=message):
        bench.plot_convergence(result, **options)
