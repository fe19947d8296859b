"""The limited memory against dense BFGS updates, and the diagonal under it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Restart, methods
from jaxcg._direction._lbfgs import Lbfgs, LbfgsConjugateGradient
from tests.direction._walk import Walker

N, PAIRS = 7, 3


def dense_lbfgs(pairs, p):
    s, y = pairs[-1]
    h = (s @ y) / (y @ p @ y) * p
    for s, y in pairs:
        v = np.eye(N) - np.outer(s, y) / (s @ y)
        h = v @ h @ v.T + np.outer(s, s) / (s @ y)
    return h


@pytest.mark.parametrize("method", [None, methods.adaptive_dai_kou(np.inf), methods.hs()])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_the_ring_of_pairs_is_dense_lbfgs(method, preconditioned):
    """Dai-Kou's β vanishes under that matrix; Hestenes-Stiefel's adds `(s·g / s·y) s`."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, N, N))
    hessian, p = a @ a.T + np.eye(N), b @ b.T + np.eye(N) if preconditioned else np.eye(N)
    rule = Lbfgs(PAIRS, Restart(), (lambda v: [p @ v[0]]) if preconditioned else None)
    rule = rule if method is None else LbfgsConjugateGradient(method, Restart(), rule)
    x = rng.normal(size=N)
    walker, g0, step, pairs = Walker(rule, x), 0 * x, 0.0, []
    for _ in range(3 * PAIRS):
        g = hessian @ x + x**3
        new = walker.turn(x, g, step)
        if step:
            s, y = step * d, g - g0  # noqa: F821
            pairs = [*pairs, (s, y)][-PAIRS:]
            expected = -dense_lbfgs(pairs, p) @ g
            if method is not None and method.name == "hs":
                expected += (s @ g) / (s @ y) * s
            np.testing.assert_allclose(walker.direction.unit * new, expected, rtol=1e-8)
        d = new
        assert walker.direction.slope == pytest.approx(g @ d)
        step, g0 = -0.8 * (g @ d) / (d @ (hessian + np.diag(3 * x**2)) @ d), g
        x = x + step * d


def test_the_diagonal_undoes_bad_scaling_and_leaves_a_rotation_alone():
    n = 200
    curvatures = np.logspace(0, 8, n)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]

    def solve(hessian, max_iter=400, **options):
        return jaxcg.minimize(
            quadratic, np.ones(n), (hessian,), gtol=1e-6, max_iter=max_iter, **options
        )

    scaled, rotated = np.diag(curvatures), rotation * curvatures**0.25 @ rotation.T
    assert solve(scaled).success
    assert not solve(scaled, preconditioner=identity).success
    # Compared before rounding has had time to tell the two programs apart.
    plain = solve(rotated, 20, preconditioner=identity)
    np.testing.assert_allclose(solve(rotated, 20).x, plain.x, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"method": "dai-kou", "preconditioner": "diagonal"}])
def test_learnt_scales_stay_steady_enough_for_a_long_run(options):
    """With the true scales, conjugate gradients would take n steps on this chain of springs."""

    def energy(x, units):
        return 0.5 * jnp.sum(jnp.diff(units * x, prepend=0.0, append=0.0) ** 2)

    n, rng, gradients = 500, np.random.default_rng(0), []
    for units in 10 ** rng.uniform(-1, 1, (3, n)):
        result = jaxcg.minimize(energy, rng.normal(size=n) / units, (units,), gtol=1e-6, **options)
        assert np.abs(units * result.x).max() < 0.1
        gradients.append(result.njev)
    assert np.median(gradients) < 4 * n


def quadratic(x, hessian):
    return 0.5 * x @ hessian @ x


def identity(v):
    return v


def test_a_restart_clears_the_memory_of_auto():
    """With one on every iteration it is steepest descent, whose exact steps have a closed form."""
    hessian, x = np.diag([1.0, 3.0, 9.0]), np.ones(3)
    result = jaxcg.minimize(quadratic, x, (hessian,), gtol=0, max_iter=3, restart=Restart(every=1))
    for _ in range(3):
        g = hessian @ x
        x = x - (g @ g) / (g @ hessian @ g) * g
    np.testing.assert_allclose(result.x, x, rtol=1e-6)


@pytest.mark.parametrize("method", ["dai-kou", "prp-wyl"])
def test_a_named_method_can_learn_the_diagonal_too(method):
    hessian = np.diag(np.logspace(0, 12, 50))
    options = {"method": method, "gtol": 1e-6, "max_iter": 1500}
    assert not jaxcg.minimize(quadratic, np.ones(50), (hessian,), **options).success
    result = jaxcg.minimize(
        quadratic, np.ones(50), (hessian,), preconditioner="diagonal", **options
    )
    assert result.success and np.abs(hessian @ result.x).max() <= 1e-6


@pytest.mark.quick
def test_auto_learns_scales_above_its_memory_limit():
    """Half a million variables in float64, in four groups whose curvatures are far apart."""
    curvatures = np.repeat([1.0, 1e6, 1e12, 1e18], 2**17)
    result = jaxcg.minimize(
        lambda x, c: jnp.sum(c * (x - 1) ** 2), np.zeros(2**19), curvatures, max_iter=200
    )
    assert result.success and np.abs(result.x - 1).max() < 1e-9


def test_learnt_scales_do_not_freeze_the_variables_that_have_yet_to_move():
    """Along a chain of Rosenbrock's valleys, only a few neighbours move at a time."""

    def chain(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)

    plain, scaled = (
        jaxcg.minimize(chain, np.arange(1, 501) / 501, method="dai-kou", gtol=1e-6, **options)
        for options in ({}, {"preconditioner": "diagonal"})
    )
    np.testing.assert_allclose(np.abs(scaled.x), 1, atol=1e-5)
    assert int(scaled.nfev) < 1.5 * int(plain.nfev)


MESH = 1000


def mesh_energy(u, source):
    """That of `−u'' + u + u³ = source` on a ring."""
    return jnp.mean((MESH * (jnp.roll(u, 1) - u)) ** 2 / 2 + u**2 / 2 + u**4 / 4 - source * u)


def mesh_source(seed):
    random, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, MESH, endpoint=False)
    return sum(8 * random.normal() * np.sin(k * angles + random.normal()) for k in range(6))


def scipy_on_mesh(source):
    joint = jax.jit(jax.value_and_grad(mesh_energy))
    return scipy.optimize.minimize(
        lambda u: jax.device_get(joint(u, source)),
        np.zeros(MESH),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 0},
    )


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_exact_searches_do_not_go_stale_on_a_fine_mesh(seed):
    source = mesh_source(seed)
    result, peer = jaxcg.minimize(mesh_energy, np.zeros(MESH), source), scipy_on_mesh(source)
    assert result.success and result.fun <= peer.fun + 1e-11 * abs(peer.fun)
    assert result.njev < peer.njev


def test_nor_do_those_of_the_optax_stage():
    source, optimiser = mesh_source(1), jaxcg.cg()

    def step(_, carry):
        u, state = carry
        value, grad = jax.value_and_grad(mesh_energy)(u, source)
        updates, state = optimiser.update(
            grad, state, u, value=value, grad=grad, value_fn=lambda u: mesh_energy(u, source)
        )
        return optax.apply_updates(u, updates), state

    peer, start = scipy_on_mesh(source), jnp.zeros(MESH)
    u, _ = jax.lax.fori_loop(0, peer.nit // 2, step, (start, optimiser.init(start)))
    assert mesh_energy(u, source) <= peer.fun + 1e-9 * abs(peer.fun)


def test_a_quadratic_keeps_its_conjugacy_for_all_of_its_steps():
    def chain(x):
        return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2)

    result = jaxcg.minimize(chain, -np.ones(MESH), gtol=1e-8)
    assert result.success and result.nit <= MESH + 10


def test_a_memory_that_spans_the_space_is_never_dropped():
    def valley(x):
        return 1e7 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    default, never = (
        jaxcg.minimize(valley, np.array([-1.2, 1]), gtol=1e-6, restart=r) for r in (None, Restart())
    )
    assert default.success and default.nit > 256
    assert (default.nfev, default.fun) == (never.nfev, never.fun)
