"""What holds for any objective at all, over generated ones.

Each test draws `JAXCG_CASES` problems, 150 by default, for one or two compiled programs. The long
run is `JAXCG_CASES=3400 pytest tests/core/test_properties.py`, which makes 20,400 cases.
"""

import functools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg import Status
from tests.core import zoo

N, TERMS, MAX_ITER = 6, 8, 300
seeded = settings(
    max_examples=int(os.environ.get("JAXCG_CASES", 150)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

# The terms of an objective, and for each the most that its slope changes within `d` of `r`.
SHAPES = {
    "square": (lambda r: r * r, lambda r, d: 2 * d),
    "huber": (lambda r: jnp.hypot(1, r), lambda r, d: np.minimum(d, 2)),
    "quartic": (lambda r: r**4, lambda r, d: 12 * d * (abs(r) + d) ** 2),
    "exp": (lambda r: jnp.exp(r) - r, lambda r, d: d * np.exp(np.minimum(r + d, 700))),
    "sine": (jnp.sin, lambda r, d: np.minimum(d, 2)),
    "cauchy": (lambda r: jnp.log1p(r * r), lambda r, d: 2 * np.minimum(d, 1)),
    "kink": (jnp.abs, lambda r, d: 2.0 * (abs(r) <= d)),
    "line": (lambda r: r, lambda r, d: 0 * d),
}


class Problem(NamedTuple):
    """`shift + scale Σ shapeⱼ(aⱼ·x − bⱼ)`, poisoned where `normal·x > fence`."""

    shapes: np.ndarray
    a: np.ndarray
    b: np.ndarray
    scale: float
    shift: float
    normal: np.ndarray
    fence: float
    poison: np.ndarray  # Added to the value, and to the gradient.


def term(shape, r):
    return jax.lax.switch(shape, [fun for fun, _ in SHAPES.values()], r)


def objective(x, p):
    r = jnp.sum(p.a * x[None], axis=1) - p.b
    # Masking keeps one shape's overflow out of another's gradient.
    chosen = [(fun, p.shapes == i) for i, (fun, _) in enumerate(SHAPES.values())]
    total = sum(jnp.sum(jnp.where(on, fun(jnp.where(on, r, 0)), 0)) for fun, on in chosen)
    poison = jnp.where(jnp.sum(p.normal * x) > p.fence, p.poison, 0)
    return p.shift + p.scale * total + poison[0] + with_slope(x[0], poison[1])


@jax.custom_jvp
def with_slope(x, slope):
    """Zero, with this derivative."""
    return jnp.zeros_like(x)


with_slope.defjvp(lambda primals, tangents: (with_slope(*primals), primals[1] * tangents[0]))


@st.composite
def problems(draw, shapes=tuple(SHAPES), hostile=True):
    """A start and a `Problem`, in float64."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    kinds = draw(st.lists(st.sampled_from(shapes), min_size=1, max_size=3))
    unit = 10.0 ** draw(st.integers(-6, 6))
    a = random.normal(size=(TERMS, N)) + (0 if hostile else 6 * np.eye(TERMS, N))
    if hostile:
        a *= np.geomspace(1, 10.0 ** draw(st.integers(0, 4)), N) ** random.choice([-1, 1])
        a[:, draw(st.integers(1, N)) :] = 0
    x0 = random.normal(size=N) * draw(st.sampled_from([1, 0, 1e-3, 30, 1e4][: 5 if hostile else 4]))
    b = random.normal(size=TERMS) * draw(st.sampled_from([1, 0, 1e-4, 10]))
    scale = 10.0 ** draw(st.integers(-20, 20) if hostile else st.integers(-10, 10))
    shift = scale * draw(st.sampled_from([0, 1, -1e3, 1e8]))
    normal = random.normal(size=N)
    room = draw(st.sampled_from([np.inf, 3, 0.1, 1e-5, -1])) if hostile else np.inf
    bad = draw(st.sampled_from([np.nan, np.inf, -np.inf]))
    poison = np.array(draw(st.sampled_from([(bad, 0), (0, bad), (bad, bad)])))
    indices = np.array([list(SHAPES).index(kind) for kind in random.choice(kinds, TERMS)])
    fence = normal @ x0 + room
    return unit * x0, Problem(indices, a / unit, b, scale, shift, normal / unit, fence, poison)


class Form(NamedTuple):
    """The types of the six variables, how they make a tree, and the options that shape a solve."""

    dtypes: tuple
    to_tree: object
    search: str | None = None
    has_gtol: bool = False

    @property
    def dtype(self):
        return np.dtype(self.dtypes[-1])

    def cast(self, x0, problem):
        numbers = (np.asarray(number, self.dtype) for number in problem[1:])
        return x0.astype(self.dtype), Problem(problem.shapes, *numbers)


def nested(v):
    return {"matrix": v[:4].reshape(2, 2), "rest": (v[4], [v[5:], v[:0]], None)}


def mixed(v):
    return [v[:2].astype(jnp.bfloat16), jax.lax.complex(v[2], v[3]), v[4:]]


def flatten(tree):
    leaves = jax.tree.leaves(tree)
    parts = [jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a for a in leaves]
    return jnp.concatenate([part.ravel().astype(leaves[-1].dtype) for part in parts])


SINGLE, DOUBLE = ("float32",) * N, ("float64",) * N
FORMS = {
    "float32 vector": Form(SINGLE, jnp.asarray),
    "float64 tree": Form(DOUBLE, nested, "wolfe"),
    "float32 tree with gtol": Form(SINGLE, nested, "hager-zhang", has_gtol=True),
    "half and complex": Form((jnp.bfloat16,) * 2 + SINGLE[2:], mixed, "strong-wolfe"),
}


def solve_one(form, x0, problem, method, gtol, max_evals):
    result = jaxcg.minimize(
        lambda x: (objective(flatten(x), problem), flatten(x)),
        form.to_tree(x0),
        method=zoo.any_method(method) if form.search else "auto",
        line_search=form.search,
        gtol=gtol if form.has_gtol else None,
        max_iter=MAX_ITER,
        max_evals=max_evals,
        has_aux=True,
    )
    return jaxcg.Result(**vars(result) | {"x": flatten(result.x), "jac": flatten(result.jac)})


compiled = jax.jit(solve_one, static_argnums=0)


@jax.jit
def slopes_and_values(shapes, r):
    return jax.lax.map(lambda pair: jax.value_and_grad(term, 1)(*pair)[::-1], (shapes, r))


class Reference(NamedTuple):
    """The objective at a point, in float64, with what rounding in the solve's types can explain."""

    grad: np.ndarray
    excusable_grad: np.ndarray
    value_rounding: float


@np.errstate(over="ignore", invalid="ignore")
def reference(form, x, problem):
    x, p = x.astype(float), jax.tree.map(lambda a: a.astype(float), problem)
    info, x_eps = np.finfo(form.dtype), np.array([float(jnp.finfo(t).eps) for t in form.dtypes])
    r, size = p.a @ x - p.b, abs(p.a) @ abs(x) + abs(p.b)
    slopes, values = map(np.asarray, slopes_and_values(problem.shapes, r))
    reach = abs(p.a) @ (np.sqrt(x_eps) * np.maximum(abs(x), 1)) + 16 * float(info.eps) * size
    turns = np.choose(problem.shapes, [turn(r, reach) for _, turn in SHAPES.values()])
    per_term = p.scale * (turns + 16 * x_eps.max() * abs(slopes)) + 16 * float(info.tiny)
    magnitude = abs(p.shift) + p.scale * np.sum(abs(values) + abs(slopes) * size)
    hidden = 64 * float(info.eps) * magnitude / max(abs(x).max(), 1) + 16 * float(info.tiny)
    excusable = (abs(p.a).T @ per_term).max() + hidden
    return Reference(p.scale * p.a.T @ slopes, excusable, 1000 * float(info.eps) * magnitude)


@pytest.mark.parametrize("name", FORMS)
@seeded
@given(
    drawn=problems(),
    method=st.integers(0, len(jaxcg.methods.NAMES) - 1),
    digits=st.integers(0, 9),
    max_evals=st.one_of(st.just(10**6), st.integers(1, 60)),
)
def test_any_solve_ends_truthfully(name, drawn, method, digits, max_evals):
    form = FORMS[name]
    x0, problem = form.cast(*drawn)
    gtol = form.dtype.type(10.0**-digits * problem.scale * abs(drawn[1].a).max())

    def solve(x0, max_evals):
        return jax.device_get(compiled(form, x0, problem, method, gtol, max_evals))

    result, start = solve(x0, max_evals), solve(x0, 1)
    assert result.status != Status.RUNNING and result.nit <= MAX_ITER
    assert result.nfev <= max_evals
    assert result.njev <= (1 + x0.size) * result.nfev  # Each point can take a whole Hessian.
    assert np.isfinite(result.x).all()

    at_x = solve(result.x, 1)
    np.testing.assert_array_equal(result.aux, result.x)
    if form.has_gtol or result.nfev == 1:
        np.testing.assert_array_equal(result.fun, at_x.fun)
        np.testing.assert_array_equal(result.jac, at_x.jac)
    else:  # The finish has its own copy of the objective, which XLA may round in another way.
        slope_error, value_error = np.nan_to_num(reference(form, result.x, problem)[1:], nan=0)
        assert abs(float(result.fun) - float(at_x.fun)) <= value_error
        assert np.abs(result.jac - at_x.jac).max() <= slope_error

    if not (np.isfinite(start.fun) and np.isfinite(start.jac).all()):
        assert (result.status, result.nfev) == (Status.NON_FINITE, 1)
        np.testing.assert_array_equal(result.x, start.x)
        return
    assert np.isfinite(result.fun) and np.isfinite(result.jac).all()
    assert result.fun <= float(start.fun) + reference(form, start.x, problem).value_rounding

    if form.has_gtol:
        assert result.success == (np.abs(result.jac).max() <= gtol)
    elif result.success:
        exact = reference(form, result.x, problem)
        # A bound that has overflowed to NaN excuses nothing.
        assert np.abs(exact.grad).max() <= np.nan_to_num(exact.excusable_grad, nan=0)


BATCHED = FORMS["float32 vector"]


@jax.jit
def _solve_batch(starts, batch):
    return jax.vmap(functools.partial(solve_one, BATCHED), (0, 0, None, None, None))(
        starts, batch, 0, None, 10**6
    )


def first_of_batch(*members):
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *(BATCHED.cast(*m) for m in members))
    return jax.tree.map(lambda a: a[0], jax.device_get(_solve_batch(*stacked)))


@seeded
@given(member=problems(), neighbour=problems())
def test_a_member_of_a_batch_is_unaffected_by_its_neighbour(member, neighbour):
    among_others, among_copies = first_of_batch(member, neighbour), first_of_batch(member, member)
    jax.tree.map(np.testing.assert_array_equal, among_others, among_copies)


@seeded
@given(member=problems(("square", "huber"), hostile=False), neighbour=problems())
def test_a_convex_problem_is_solved_alike_alone_and_in_a_batch(member, neighbour):
    """Vectorised code rounds differently, so only a unique minimiser must come out the same."""
    x0, problem = BATCHED.cast(*member)
    alone = jax.device_get(compiled(BATCHED, x0, problem, 0, np.float32(0), 10**6))
    batched = first_of_batch(member, neighbour)
    assert alone.success and batched.success
    size = np.abs(problem.b).max() + np.abs(problem.a @ x0).max()
    assert np.abs(problem.a @ (alone.x - batched.x)).max() <= 1e-3 * size
