"""Mistakes in calling the stages, and what is said about them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.quick

X = np.ones(2)


def update(opt, gradient=X, **keywords):
    return jax.eval_shape(lambda x: opt.update(gradient, opt.init(x), x, **keywords), X)


@pytest.mark.parametrize("stage", ["cg", "scale_by_wolfe_linesearch"])
def test_a_missing_value_fn_shows_the_call_to_write(stage):
    with pytest.raises(TypeError) as caught:
        update(getattr(jaxcg, stage)())
    assert "value=value, grad=grad, value_fn=loss)" in str(caught.value)
    assert f"jaxcg.{stage}(value_fn=loss)" in str(caught.value)


@pytest.mark.parametrize("stage", ["cg", "scale_by_cg", "scale_by_wolfe_linesearch"])
def test_missing_params(stage):
    with pytest.raises(ValueError, match=f"{stage} needs the parameters"):
        getattr(jaxcg, stage)().update(X, None)


@pytest.mark.parametrize(
    ("value_fn", "message"),
    [
        (lambda x: (jnp.sum(x), x), r"loss\(params\)\[0\]"),
        (lambda x: x, "must return a scalar"),
        (lambda x: np.linalg.norm(x), "cannot trace value_fn"),
        (lambda x, batch: jnp.sum(x), "batch"),
    ],
)
def test_a_bad_value_fn(value_fn, message):
    with pytest.raises(TypeError, match=message):
        update(jaxcg.cg("fr"), value_fn=value_fn)


def test_value_fn_with_open_keywords_gets_them_all():
    seen = {}
    opt = jaxcg.scale_by_wolfe_linesearch(value_fn=lambda x, **kw: seen.update(kw) or jnp.sum(x))
    update(opt, mode="train", rate=2)
    assert seen == {"mode": "train", "rate": 2}


def test_a_gradient_of_another_shape():
    with pytest.raises(ValueError, match="updates must have the form of the parameters"):
        update(jaxcg.cg("fr"), np.ones(3), value_fn=jnp.sum)


@pytest.mark.parametrize("leaf", [np.arange(2), 3, jnp.tanh])
def test_a_parameter_that_is_not_floating_point(leaf):
    with pytest.raises(TypeError, match=r"params\['n'\] is of type"):
        jaxcg.cg().init({"w": X, "n": leaf})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxcg.cg("hager-zang"), "Did you mean 'hager-zhang'"),
        (lambda: jaxcg.cg(value_fn=1.0), "value_fn must be None or a function"),
        (lambda: jaxcg.scale_by_cg(memory=-1), "memory must be"),
        (lambda: jaxcg.scale_by_wolfe_linesearch(c1=0.5), "c1 must be less than c2"),
        (lambda: jaxcg.scale_by_wolfe_linesearch(jaxcg.linesearch.wolfe(), c2=0.5), "has its own"),
        (lambda: jaxcg.scale_by_wolfe_linesearch(initial_guess_strategy="two"), '"keep" or "one"'),
    ],
)
def test_a_bad_option(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
