"""The stages among optax's own, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.optax._loop import (
    TARGET,
    assert_close,
    assert_equal,
    bowl,
    repeat,
    solve,
    start,
    stepper,
    types,
)

FROZEN = {"a": False, "b": True}


def downhill(*stages):
    return optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale(-1.0), *stages)


def tunable(c2, theta):
    return jaxcg.cg(jaxcg.methods.hager_zhang(theta), jaxcg.linesearch.strong_wolfe(c2=c2))


@pytest.mark.parametrize(
    "opt",
    [
        pytest.param(optax.chain(optax.clip_by_global_norm(1.0), jaxcg.cg()), id="clip by norm"),
        pytest.param(
            optax.named_chain(("clip", optax.clip(0.5)), ("cg", jaxcg.cg("hs"))), id="named chain"
        ),
        pytest.param(downhill(jaxcg.scale_by_wolfe_linesearch()), id="both halves"),
    ],
)
def test_chain_reaches_the_minimum(opt):
    params, state = solve(opt, count=150)
    assert_close(params, TARGET)
    assert optax.tree.get(state, "count") == 150
    assert optax.tree.get(state, "value") < 1e-11


@pytest.mark.parametrize(
    "opt",
    [
        downhill(optax.scale_by_zoom_linesearch(20, curv_rtol=0.1)),
        downhill(optax.scale_by_backtracking_linesearch(30, store_grad=True)),
        optax.lbfgs(linesearch=jaxcg.scale_by_wolfe_linesearch()),
    ],
    ids=["zoom", "backtracking", "lbfgs"],
)
def test_one_half_with_the_other_from_optax(opt):
    # optax's own stages mix integer types, and start with weak types that an update makes firm.
    with jax.numpy_dtype_promotion("standard"):
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), opt.init(start()))
        params, state = repeat(stepper(opt), start(), state, 150)
    assert_close(params, TARGET)
    assert optax.tree.get(state, "count") == 150


def test_direction_ahead_of_a_learning_rate():
    opt = optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale_by_learning_rate(0.01))
    assert_close(solve(opt, count=1000, reuse=False)[0], TARGET)


def test_frozen_parameters_never_move():
    opt = optax.chain(optax.freeze(FROZEN), jaxcg.cg())
    step, moved = stepper(opt), {**TARGET, "a": -TARGET["a"]}
    params, state = repeat(step, start(), opt.init(start()), 30, target=TARGET)
    assert_close(params["a"], TARGET["a"])
    params, _ = repeat(step, params, state, 30, target=moved)  # With a stale gradient at first.
    assert_close(params["a"], moved["a"])
    assert not params["b"].any()


def test_partition_with_the_direction():
    slow = optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale(-0.01))
    opt = optax.partition(
        {"cg": slow, "sgd": optax.sgd(0.01), "idle": slow}, {"a": "cg", "b": "sgd"}
    )
    assert_close(solve(opt, count=1000, reuse=False)[0], TARGET)


def test_partition_with_the_optimiser():
    opt = optax.partition({"cg": jaxcg.cg("hs"), "sgd": optax.sgd(0.01)}, {"a": "cg", "b": "sgd"})
    traces = []

    @jax.jit
    def step(params, state):
        traces.append(None)
        value, grad = jax.value_and_grad(bowl)(params)
        keywords = {"value": value, "grad": grad}
        updates, new = opt.update(
            grad, state, params, value_fn=lambda own: bowl({**params, "a": own["a"]}), **keywords
        )
        assert types(new) == types(state)
        return optax.apply_updates(params, updates), new

    assert_close(repeat(step, start(), opt.init(start()), 500)[0], TARGET)
    assert len(traces) == 1


def test_partition_explains_an_objective_that_wants_every_parameter():
    opt = optax.selective_transform(jaxcg.cg("hs"), freeze_mask=FROZEN)
    with pytest.raises(ValueError, match=r"optax\.chain\(optax\.freeze\(mask\), jaxcg\.cg\(\)\)"):
        solve(opt, reuse=False)


def test_injected_constants_change_without_compiling():
    opt = optax.inject_hyperparams(tunable)(c2=0.9, theta=2.0)
    step = stepper(opt)
    loose, tight = opt.init(start()), opt.init(start())
    tight.hyperparams["c2"] = jnp.asarray(2e-4, float)
    gradients = [optax.tree.get(step(start(), state)[1], "njev") for state in (loose, tight)]
    assert gradients[0] < gradients[1]
    assert_close(repeat(step, start(), tight, 60)[0], TARGET)


def test_injection_into_the_stages_themselves():
    search = optax.inject_hyperparams(jaxcg.scale_by_wolfe_linesearch)(c2=lambda count: 0.1)
    plain = optax.inject_hyperparams(jaxcg.cg, static_args="memory")(jaxcg.methods.dy(), memory=3)
    for opt in (search, plain):
        state = opt.init(start())
        _, new = jax.eval_shape(
            lambda s, o=opt: o.update(start(), s, start(), value_fn=bowl), state
        )
        assert types(new.inner_state) == types(state.inner_state)


def test_apply_if_finite_skips_a_bad_batch():
    opt = optax.apply_if_finite(jaxcg.cg("hs"), max_consecutive_errors=3)
    step = stepper(opt, reuse=False)
    params, state = repeat(step, start(), opt.init(start()), 3, target=TARGET)
    same, skipped = step(params, state, target=jax.tree.map(lambda t: t * np.nan, TARGET))
    assert_equal((same, skipped.inner_state), (params, state.inner_state))
    assert_close(repeat(step, same, skipped, 60, target=TARGET)[0], TARGET)


def test_scan_under_vmap_where_one_member_fails_alone():
    opt = jaxcg.cg()
    step = stepper(opt)

    def fit(scale):
        target = jax.tree.map(lambda t: scale * t, TARGET)
        carry = (start(), opt.init(start()))
        return jax.lax.scan(lambda c, _: (step(*c, target=target), None), carry, length=40)[0]

    params, state = jax.jit(jax.vmap(fit))(jnp.array([1.0, -2.0, np.nan]))
    assert_close(params, jax.tree.map(lambda t: np.stack([t, -2 * t, 0 * t]), TARGET))
    assert state.status[2] == jaxcg.Status.NON_FINITE


@pytest.mark.parametrize(("dtype", "atol"), [(jnp.float32, 1e-5), (jnp.bfloat16, 0.04)])
def test_narrow_parameters_keep_their_type(dtype, atol):
    def loss(params):
        return bowl(optax.tree.cast(params, jnp.float32))

    params, _ = solve(jaxcg.cg("hager-zhang"), loss, start(dtype))
    assert params["a"].dtype == dtype
    assert_close(optax.tree.cast(params, float), TARGET, atol)


def test_complex_parameters_follow_the_convention_of_optax():
    target = np.array([1 + 2j, -3j])

    def loss(z):
        return jnp.sum(np.array([1.0, 5.0]) * ((z - target) * jnp.conj(z - target)).real)

    opt, z = jaxcg.cg("hs"), jnp.zeros(2, complex)
    step = stepper(opt, loss)
    z, state = step(z, opt.init(z))
    assert_close(state.grad, jax.grad(loss)(z), 1e-12)
    assert_close(step(z, state)[0], target, 1e-9)
