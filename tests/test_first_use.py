"""What a new user meets: JAX's own tools, printed results, and slips."""

import inspect
import pydoc
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcg

QUICK = {"method": "prp+", "gtol": 1e-6}


def square(x, centre=3.0):
    return jnp.sum((x - centre) ** 2)


def test_a_history_is_no_alarm_under_debug_nans():
    with jax.debug_nans(True), jax.debug_infs(True):
        result = jaxcg.minimize(square, np.ones(2), history=50, **QUICK)
        state = jaxcg.Solver(square, history=50, **QUICK).init(np.ones(2))
        batch = jaxcg.minimize_batch(square, np.ones((3, 2)), history=50, **QUICK)
        assert result.success and not state.success and batch.success.all()


def test_the_advice_for_a_nan_finds_the_operation():
    def fun(x):
        return jnp.sum(jnp.log(x - 2))

    result = jaxcg.minimize(fun, np.ones(2), **QUICK)
    assert "jax.value_and_grad(fun) at x" in result.message
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jax.value_and_grad(fun)(result.x)


def test_an_objective_may_read_a_ref():
    centre = jax.new_ref(jnp.ones(2))

    def solve():
        return jaxcg.minimize(lambda x: square(x, centre[...]), np.zeros(2), **QUICK).x

    np.testing.assert_allclose(solve(), 1)
    centre[...] = jnp.full(2, 5.0)
    np.testing.assert_allclose([solve(), jax.jit(solve)()], 5)
    result = jaxcg.minimize(lambda x, ref: square(x, ref[...]), np.zeros(2), (centre,), **QUICK)
    np.testing.assert_allclose(result.x, 5)


def test_a_batch_with_a_callback_follows_the_callers_precision():
    def fun(x, centre):
        return square(x, jax.pure_callback(np.sqrt, centre, centre))

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = jaxcg.minimize_batch(fun, np.zeros(40), np.arange(40.0), threads=2, **QUICK)
            np.testing.assert_allclose(result.x, np.sqrt(np.arange(40)), atol=1e-9)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_a_result_and_an_optax_state_survive_export():
    def both(x):
        return jaxcg.minimize(square, x, history=2, **QUICK), jaxcg.cg("hz", memory=2).init(x)

    exported = jax.export.export(jax.jit(both))(np.ones(2))
    result, state = jax.export.deserialize(exported.serialize()).call(np.ones(2))
    assert isinstance(result, jaxcg.Result) and result.success and state.count == 0
    np.testing.assert_allclose(result.x, 3)


def test_a_float_that_a_jitted_objective_takes_as_static():
    fun = jax.jit(square, static_argnums=1)
    assert jaxcg.minimize(fun, 0.0, (2.0,), **QUICK).x == pytest.approx(2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_list_with_jax_scalars_is_a_vector(wrap):
    def solve(y):
        starts = ([jnp.mean(y), 0.5], [jnp.mean(y), jnp.std(y)])
        return [jaxcg.minimize(square, start, **QUICK).x for start in starts]

    np.testing.assert_allclose(wrap(solve)(np.arange(3.0)), np.full((2, 2), 3))


def test_a_list_of_jax_scalars_stays_a_list_if_the_objective_takes_one():
    start = [jnp.ones(()), jnp.zeros(())]
    assert type(jaxcg.minimize(lambda p: square(p[0]) + square(p[1]), start, **QUICK).x) is list


@pytest.mark.parametrize("frozen", [False, True])
def test_the_stored_pair_descends_at_once_behind_a_clip(frozen):
    stages = (optax.clip_by_global_norm(1.0), optax.freeze([False, frozen]), jaxcg.cg("hs"))
    optimiser, x = optax.chain(*stages), [jnp.zeros(2), jnp.zeros(())]
    state = optimiser.init(x)
    known = {"value": state[-1].value, "grad": state[-1].grad}
    loss = lambda x: square(x[0]) + square(x[1])  # noqa: E731
    step, _ = optimiser.update(known["grad"], state, x, **known, value_fn=loss)
    np.testing.assert_allclose([*step[0], step[1]], [3, 3, 0 if frozen else 3])


def test_a_result_prints_its_outcome_first_and_briefly():
    result = jaxcg.minimize(square, np.zeros(1000), **QUICK)
    lines = [line.strip() for line in str(result).splitlines()]
    assert lines[1:3] == ["success: True", f"message: {result.message}"]
    assert "x: [3. 3. 3. ... 3. 3. 3.]" in lines and len(str(result)) < 400
    stacked = jax.tree.map(lambda a: np.stack([a, a + 1]), result)
    assert "success: 1 of 2" in repr(stacked) and "1 CONVERGED, 1 MAX_ITER" in repr(stacked)


def test_states_print_in_a_few_lines_whatever_they_hold():
    x = {str(index): np.ones((20, 20)) for index in range(30)}
    solver, printed = jaxcg.Solver(lambda x: square(x["0"]), **QUICK), []
    for state in (solver.init(x), jaxcg.cg().init(x), jaxcg.scale_by_cg().init(x)):
        jax.eval_shape(lambda traced: printed.append(repr(traced)), state)
        for form in (state, jax.eval_shape(lambda s: s, state), jax.tree.map(jnp.size, state)):
            printed.append(repr(form))

    assert max(map(len, printed)) < 700


@pytest.mark.parametrize(
    "name", [n for n in jaxcg.__all__ if inspect.isfunction(getattr(jaxcg, n))]
)
def test_help_shows_no_private_paths(name):
    assert not re.search(r"\w\._\w", pydoc.plain(pydoc.render_doc(getattr(jaxcg, name))))


def test_initials_are_known_and_only_close_names_are_suggested():
    assert [jaxcg.methods.get(name).name for name in ("HZ", "dk", "Polak-Ribière")] == [
        *("hager-zhang", "dai-kou", "prp")
    ]
    for name, hint in [("hager-zang", "hager-zhang"), ("bfgs", "lbfgs"), ("newton", None)]:
        with pytest.raises(ValueError, match="Unknown method") as caught:
            jaxcg.minimize(square, 0.0, method=name)
        assert re.findall(r"mean '(.*)'\?", str(caught.value)) == ([hint] if hint else [])


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: jaxcg.minimize(square, 0.0, **options),
        lambda **options: jaxcg.minimize_batch(square, np.zeros(2), **options),
        lambda **options: jaxcg.Solver(square, **options),
    ],
)
@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"tol": 1e-3}, "'gtol'"),
        ({"maxiter": 5}, "'max_iter'"),
        ({"options": {"maxiter": 5}}, "keyword of its own"),
        ({"history": True}, "history=1000"),
        ({"colour": 1}, "It takes .*gtol"),
    ],
)
def test_other_libraries_keywords_get_the_cure(call, options, cure):
    with pytest.raises(TypeError, match=cure) as caught:
        call(**options)
    assert "options()" not in str(caught.value)


def test_args_as_a_list():
    assert jaxcg.minimize(
        lambda x, a, b: square(x, a + b), 0.0, [1, 2], **QUICK
    ).x == pytest.approx(3)
    assert jaxcg.minimize(
        lambda x, pair: square(x, pair[1]), 0.0, [1, 2], **QUICK
    ).x == pytest.approx(2)


def test_an_error_names_the_file_that_was_asked_for(tmp_path):
    state = jaxcg.Solver(square, **QUICK).init(np.ones(2))
    with pytest.raises(FileNotFoundError) as caught:
        jaxcg.save_state(tmp_path / "absent" / "state.npz", state)
    assert str(caught.value).endswith("state.npz'")


def test_the_workbench_is_reachable_and_loaded_only_on_use():
    script = "import sys, jaxcg; assert 'jaxcg.bench' not in sys.modules; jaxcg.bench.run"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_signature_whose_annotations_cannot_be_evaluated():
    """From Python 3.14 on, such a definition is valid as it stands."""
    future = "" if sys.version_info >= (3, 14) else "from __future__ import annotations\n"
    scope = {}
    exec(f"{future}def loss(x: Missing, c: Missing): return (x - c) ** 2", scope)
    optimiser = jaxcg.cg("hs", value_fn=scope["loss"])
    step, _ = optimiser.update(-4.0, optimiser.init(0.0), 0.0, c=2.0, unused=None)
    assert step == pytest.approx(2)


def with_scipy(**keywords):
    return scipy.optimize.minimize(
        scipy.optimize.rosen, [-1.2, 1], method=jaxcg.scipy_method, **keywords
    )


def test_scipys_fractional_limit_and_its_warning():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="limit on iterations"):
        assert with_scipy(options={"maxiter": 3.1, "disp": True}).nit == 4


@pytest.mark.parametrize("jac", ["cs", "3-point"])
def test_scipys_finer_differences(jac):
    result = with_scipy(jac=jac, tol=1e-9)
    assert result.success and np.abs(scipy.optimize.rosen_der(result.x)).max() < 2e-9
