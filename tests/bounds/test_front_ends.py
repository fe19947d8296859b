"""Bounds through every front end, and in every form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg
from jaxcg import bench
from tests.bounds._recording import Recorder, assert_within
from tests.bounds.test_properties import assert_solved, misfit, random_problem

QUICK = {"method": "prp+", "gtol": 1e-8}


def distance(x):
    return sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("size", "bounds", "expected"),
    [
        (2, ([0, 1], [2, 3]), [2, 3]),
        (2, [(0, 1), (2, 3)], [1, 3]),
        (2, (np.zeros(2), jnp.array([1.0, 9.0])), [1, 5]),
        (2, (6, None), [6, 6]),
        (2, [None, [None, 1]], [5, 1]),
        (2, scipy.optimize.Bounds(0, [1, 2]), [1, 2]),
        (2, [(0, 1)], [1, 1]),
        (3, ((0, 1), (None, None), (7, np.inf)), [1, 5, 7]),
        (3, np.array([[0, 1], [0, 2], [0, 3]]), [1, 2, 3]),
        (3, [[0, 0, 0], [1, 2, 3]], [1, 2, 3]),
    ],
)
def test_the_forms_for_a_vector(size, bounds, expected):
    result = jaxcg.minimize(distance, np.zeros(size), bounds=bounds, **QUICK)
    np.testing.assert_allclose(result.x, expected)


@pytest.mark.parametrize("bounds", [((0, 1), (2, 3)), [[0, 1], [2, 3]], np.eye(2)])
def test_two_pairs_for_two_variables_are_ambiguous(bounds):
    with pytest.raises(ValueError, match=r"tuple of lists.*list of tuples"):
        jaxcg.minimize(distance, np.zeros(2), bounds=bounds)


def test_a_prefix_of_a_tree():
    x0 = {"a": (np.zeros((2, 2)), 0.0), "b": {"c": [0, 0], "d": 0.0}, "note": "fixed"}
    bounds = ({"a": None, "b": 6}, {"a": ([1, 2], None), "b": None})
    fun = lambda x: distance((x["a"], x["b"]))  # noqa: E731
    x = jaxcg.minimize(fun, x0, bounds=bounds, **QUICK).x
    np.testing.assert_allclose(x["a"][0], [[1, 2], [1, 2]])
    np.testing.assert_allclose([x["a"][1], *x["b"]["c"], x["b"]["d"]], [5, 6, 6, 6])


def test_an_equinox_module():
    model = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    upper = eqx.tree_at(lambda m: (m.weight, m.bias), model, (1.0, None))
    fitted = jaxcg.minimize(distance, model, bounds=(None, upper), **QUICK).x
    np.testing.assert_allclose([*fitted.weight[0], *fitted.bias], [1, 1, 5])


def test_new_bounds_compile_nothing(compilations):
    jaxcg.minimize(distance, np.zeros(3), bounds=(0, 1), **QUICK).success.item()
    compilations.clear()
    for bounds in [(None, 2.5), (np.arange(3), None), (-1, [1, 2, 3])]:
        assert jaxcg.minimize(distance, np.zeros(3), bounds=bounds, **QUICK).success
    assert not compilations


def test_a_solver_resumes_from_a_file(tmp_path):
    x0, args, bounds, solution = random_problem(1)
    solver = jaxcg.Solver(misfit, bounds=bounds)
    state = solver.step(solver.init(x0, *args), *args)
    jaxcg.save_state(tmp_path / "state", state)
    loaded = jaxcg.load_state(tmp_path / "state", jax.eval_shape(solver.init, x0, *args))
    jax.tree.map(np.testing.assert_array_equal, loaded, state)
    while not loaded.done:
        assert_within(loaded.x, *bounds)
        loaded = solver.step(loaded, *args)
    assert_solved(loaded, bounds, solution, 1e-9)
    with pytest.raises(ValueError, match="does not fit this solver"):
        jaxcg.Solver(misfit).step(state, *args)


@pytest.mark.parametrize("where", [{"schedule": "loop"}, {"lanes": 3}, {"mesh": 4}])
def test_a_batch_with_bounds_for_each_problem(where):
    where = {"mesh": jax.make_mesh((4,), ("batch",))} if "mesh" in where else where
    *inputs, solutions = zip(*map(random_problem, range(7)), strict=True)
    x0, args, (lower, upper) = (jax.tree.map(lambda *a: np.stack(a), *each) for each in inputs)
    results = jaxcg.minimize_batch(
        misfit, x0, args, bounds=(lower, upper.T), bounds_axes=(0, 1), gtol=1e-8, **where
    )
    for index, solution in enumerate(solutions):
        result = jax.tree.map(lambda a, index=index: np.asarray(a)[index], results)
        assert_solved(result, (lower[index], upper[index]), solution, 1e-7)


def test_a_batch_shares_its_bounds_unless_told_otherwise():
    result = jaxcg.minimize_batch(distance, np.zeros((2, 2)), bounds=(0, [1, 2]), **QUICK)
    np.testing.assert_array_equal(result.x, [[1, 2], [1, 2]])
    result = jaxcg.minimize_batch(
        distance, np.zeros((2, 2)), bounds=(0, [1, 2]), bounds_axes=0, **QUICK
    )
    np.testing.assert_array_equal(result.x, [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match="pass bounds_axes"):
        jaxcg.minimize_batch(distance, np.zeros((3, 2)), bounds=(0, np.ones((3, 2))))
    with pytest.raises(ValueError, match="differ in length"):
        jaxcg.minimize_batch(distance, np.zeros((3, 2)), bounds=(0, np.ones(4)), bounds_axes=0)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sharded_variables(kind):
    sharding = NamedSharding(jax.make_mesh((4,), ("x",), axis_types=(kind,)), PartitionSpec("x"))
    x0, upper = (jax.device_put(a, sharding) for a in (np.zeros(8), np.arange(8.0)))
    for bounds in [(0, upper), (np.zeros(8), np.arange(8))]:
        result = jaxcg.minimize(distance, x0, bounds=bounds)
        assert result.success and result.x.sharding.is_equivalent_to(sharding, 1)
        np.testing.assert_allclose(result.x, np.minimum(np.arange(8), 5))


def test_it_lowers_for_accelerators():
    solve = jax.jit(lambda upper: jaxcg.minimize(distance, np.zeros(3), bounds=(0, upper)).x)
    assert "callback" not in jax.export.export(solve, platforms=["cuda", "tpu"])(1.0).mlir_module()


@pytest.mark.parametrize("method", ["auto", "hager-zhang"])
def test_applied_updates_stay_in_the_box_and_land_on_its_bounds(method):
    fun = Recorder(misfit)

    @jax.jit
    def update(x, state, args, bounds):
        known = {"value": state.value, "grad": state.grad, "value_fn": lambda x: fun(x, *args)}
        step, state = jaxcg.cg(method, bounds=bounds).update(state.grad, state, x, **known)
        return optax.apply_updates(x, step), state

    for seed in range(10):
        x0, args, bounds, solution = random_problem(seed)
        # Neither these bounds nor their differences from the start are exact in float32.
        x, bounds = (100 * x0).astype(np.float32), tuple(0.7 * side for side in bounds)
        args = (args[0].astype(np.float32), (0.7 * args[1]).astype(np.float32))
        state = jaxcg.cg(method).init(x)
        for _ in range(60):
            x, state = update(x, state, args, bounds)
            assert_within(x, *bounds)
        assert_within(fun.take(), *bounds)
        np.testing.assert_allclose(x, 0.7 * solution.x, atol=1e-3)
        for side, sign in zip(bounds, (-1, 1), strict=True):
            beyond = np.nextafter(np.asarray(x), np.float32(sign * np.inf))
            assert (sign * (beyond - side) > 0)[solution.active_mask == sign].all()


def test_the_optimiser_leaves_a_bound_on_which_the_gradient_is_infinite():
    optimiser, x = jaxcg.cg(value_fn=lambda x: x - 2 * jnp.sqrt(x), bounds=(0, 10)), jnp.zeros(())
    state = optimiser.init(x)
    for _ in range(15):
        step, state = optimiser.update(state.grad, state, x, value=state.value, grad=state.grad)
        x = optax.apply_updates(x, step)
    assert x == pytest.approx(1)


@pytest.mark.parametrize(("exact", "tol"), [(True, 1e-9), (False, 1e-4), (False, 5e-8)])
def test_scipy_is_never_asked_for_a_point_outside(exact, tol):
    for seed in range(5):
        x0, (matrix, target), bounds, solution = random_problem(seed)
        points = []

        def fun(x, matrix=matrix, target=target, points=points):
            points.append(x.copy())
            residual = matrix @ x - target
            return (
                (residual @ residual / 2, matrix.T @ residual) if exact else residual @ residual / 2
            )

        given = scipy.optimize.Bounds(*bounds) if seed % 2 else list(zip(*bounds, strict=True))
        result = scipy.optimize.minimize(
            fun, x0, jac=exact, bounds=given, tol=tol, method=jaxcg.scipy_method
        )
        assert_solved(result, bounds, solution, 10 * tol)
        assert_within(points, *bounds)


def test_differences_fit_into_a_narrow_box_and_skip_a_fixed_variable():
    points, bounds = [], ((0, 1e-9), (2, 2), (None, 0.9))

    def fun(x):
        points.append(x.copy())
        return -x[0] + x[1] - x[2] + (0.9 - x[2]) ** 1.5

    result = scipy.optimize.minimize(fun, [0, 0, 0.8], bounds=bounds, method=jaxcg.scipy_method)
    assert result.success and result.x.tolist() == [1e-9, 2, 0.9]
    assert_within(points, [0, 2, -np.inf], [1e-9, 2, 0.9])


def rastrigin(x):
    assert (x >= 0.5).all() and (x <= 4).all()
    return np.sum(x**2 - 10 * np.cos(2 * np.pi * x))


def test_scipys_global_searches():
    bounds = [(0.5, 4)] * 2
    local = {"method": jaxcg.scipy_method, "bounds": bounds}
    annealed = scipy.optimize.dual_annealing(
        rastrigin, bounds, maxiter=50, rng=0, minimizer_kwargs=local
    )
    hopped = scipy.optimize.basinhopping(
        rastrigin, [3, 3], 40, stepsize=1.5, rng=0, minimizer_kwargs=local
    )
    np.testing.assert_allclose([annealed.x, hopped.x], 0.99496, atol=1e-4)


def test_the_workbench_judges_the_projected_gradient():
    problems = bench.cutest_bounded(["HS4", "HS5"])
    runs = list(bench.run(["lbfgs"], problems, progress=False))
    assert all(run.solved for run in runs) and len(bench.cutest_bounded()) == 106
    np.testing.assert_allclose([run.fun for run in runs], [8 / 3, -(3**0.5) / 2 - np.pi / 3])
