"""Each direction against its paper's formula in dense NumPy, and the facts that follow from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

from jaxcg import Restart, methods, minimize
from jaxcg._direction._conjugate_gradient import ConjugateGradient
from tests.direction._walk import Walker

pytestmark = pytest.mark.quick

N = 6


def steps(count, seed=0):
    """Random `(g, g0, d, α)` with `d` downhill at the old point and positive curvature."""
    rng = np.random.default_rng(seed)
    while count:
        g, g0, d = rng.normal(size=(3, N)) * 10 ** rng.uniform(-1, 1, (3, 1))
        if d @ g0 < 0 < d @ (g - g0):
            count -= 1
            yield g, g0, d, 10 ** rng.uniform(-2, 1)


def directions(method, cases):
    """The method's direction for each case."""
    g, g0, d, alpha = (np.array(column) for column in zip(*cases, strict=True))
    y = g - g0
    pairs = {"g_g": (g, g), "g0_g0": (g0, g0), "g_y": (g, y), "y_y": (y, y)}
    pairs |= {"d_d": (d, d), "d_g": (d, g), "d_y": (d, y)}
    sums = {name: np.sum(a * b, axis=1) for name, (a, b) in pairs.items()}
    rule = jax.vmap(lambda s, t: method.coefficients(methods.Products(**s, step_size=t)))
    a, b, c = (np.asarray(column)[:, None] for column in rule(sums, alpha))
    return a * g + b * d + c * y


def dense(name, g, g0, d, alpha, **k):
    """The direction as printed."""
    y, s, eye = g - g0, alpha * d, np.eye(N)
    prp, hs, cd = g @ y / (g0 @ g0), g @ y / (d @ y), -(g @ g) / (d @ g0)
    wyl = g @ (g - norm(g) / norm(g0) * g0) / (g0 @ g0)
    mix = np.clip((d @ g) * (d @ g0) / ((g @ y) * (d @ g0) + (g @ g) * (d @ y)), 0, 1)
    a = (s @ s) * (y @ y) / (s @ y) ** 2

    def hz(theta):
        return (y - theta * d * (y @ y) / (d @ y)) @ g / (d @ y)

    floors = {2005: -1 / (norm(d) * min(0.01, norm(g0))), 2013: 0.4 * (d @ g0) / (d @ d)}
    betas = {
        "fr": g @ g / (g0 @ g0),
        "prp": prp,
        "prp+": max(prp, 0),
        "hs": hs,
        "cd": cd,
        "ls": -(g @ y) / (d @ g0),
        "dy": g @ g / (d @ y),
        "dai-liao": g @ (y - k.get("t", 0.1) * s) / (d @ y),
        "wyl": wyl,
        "prp-wyl": max(prp, wyl),
        "hs-cd": (1 - mix) * hs + mix * cd,
        "hager-zhang": max(hz(k.get("theta", 2)), floors[k.get("floor", 2013)]),
        "adaptive-hager-zhang": hz(2) if a < k.get("tau", 70) else hs,
        "dai-kou": max(hz(1), 0.5 * (d @ g) / (d @ d)),
        "adaptive-dai-kou": hz(1) if a < k.get("tau", 140) else hs,
    }
    if name in betas:
        return -g + betas[name] * d
    projector = eye - np.outer(d, y) / (d @ y)
    u = np.dot(k.get("u", (0, 0, 1)), [g, d, y])
    extra = {
        "shs": 0,
        "memoryless-bfgs": np.outer(s, s) / (s @ y),
        "gshs": k.get("sigma", 1) * np.outer(u, s) / (y @ u),
        "gdshs": k.get("c", 1) * np.outer(y, d) / (d @ y),
    }
    return -(projector @ projector.T + extra[name]) @ g


CASES = list(steps(200))
G, G0, D, ALPHA = (np.array(column) for column in zip(*CASES, strict=True))
VARIANTS = [
    (methods.dai_liao, {"t": 2.0}),
    (methods.hager_zhang, {"theta": 0.7}),
    (methods.hager_zhang, {"floor": 2005}),
    (methods.adaptive_hager_zhang, {"tau": 3.0}),
    (methods.adaptive_dai_kou, {"tau": 3.0}),
    (methods.gshs, {"sigma": 0.3, "u": (1.0, -2.0, 0.5)}),
    (methods.gdshs, {"c": 2.5}),
]


def rows(a, b):
    return np.sum(a * b, axis=1)


@pytest.mark.parametrize(
    ("method", "constants"),
    [(methods.get(name), {}) for name in methods.NAMES] + [(f(**k), k) for f, k in VARIANTS],
    ids=lambda value: getattr(value, "name", str(value)),
)
def test_direction_is_the_papers(method, constants):
    expected = [dense(method.name, *case, **constants) for case in CASES]
    np.testing.assert_allclose(directions(method, CASES), expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", methods.NAMES)
def test_exact_steps_on_a_quadratic_are_linear_cg(name):
    """Through the real rule, so that a restart cannot hide a wrong sign."""
    hessian, x = spd(1), np.ones(N)
    rule = ConjugateGradient(methods.get(name), Restart(), None)
    ours, last = walk(rule, hessian, x)
    np.testing.assert_allclose(ours, linear_cg(hessian, x, np.eye(N)), rtol=1e-6, atol=1e-9)
    assert norm(last) < 1e-8


@pytest.mark.parametrize("name", ["fr", "dai-liao", "hager-zhang", "adaptive-dai-kou", "gdshs"])
def test_a_preconditioner_is_a_change_of_variables(name):
    """With inexact steps, so that every product matters."""
    hessian, p, x = spd(1), spd(2), np.ones(N)
    root, method = np.linalg.cholesky(p), methods.get(name)
    direct, _ = walk(ConjugateGradient(method, Restart(), lambda v: [p @ v[0]]), hessian, x, 0.8)
    plain = ConjugateGradient(method, Restart(), None)
    changed, _ = walk(plain, root.T @ hessian @ root, np.linalg.solve(root, x), 0.8)
    np.testing.assert_allclose(direct, changed @ root.T, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("power", [-400, 400])
def test_directions_scale_with_an_extreme_objective(power):
    rule = ConjugateGradient(methods.hager_zhang(), Restart(), None)
    usual, _ = walk(rule, spd(1), np.ones(N), 0.8)
    extreme, _ = walk(rule, spd(1) * 2.0**power, np.ones(N), 0.8)
    np.testing.assert_allclose(extreme * 2.0**-power, usual, rtol=1e-9)


def spd(seed):
    a = np.random.default_rng(seed).normal(size=(N, N))
    return a @ a.T / N + 0.3 * np.eye(N)


def walk(rule, hessian, x, share=1.0):
    """N directions on a quadratic, each followed for `share` of the exact step; the last point."""
    walker, step, found = Walker(rule, x), 0.0, []
    for _ in range(N):
        g = hessian @ x
        d = walker.turn(x, g, step)
        found.append(d * float(walker.direction.unit))
        step = -share * (g @ d) / (d @ hessian @ d)
        x = x + step * d
    return np.array(found), x


def linear_cg(hessian, x, p):
    r = -hessian @ x
    found = [p @ r]
    for _ in range(N - 1):
        d = found[-1]
        new = r - (r @ p @ r) / (d @ hessian @ d) * hessian @ d
        found.append(p @ new + (new @ p @ new) / (r @ p @ r) * d)
        r = new
    return np.array(found)


@pytest.mark.parametrize("theta", [0.3, 1.0, 2.0])
def test_hager_zhang_descends_whatever_the_step(theta):
    slopes = rows(G, directions(methods.hager_zhang(theta), CASES)) / rows(G, G)
    assert slopes.max() <= -(1 - 1 / (4 * theta)) + 1e-10


@pytest.mark.parametrize("c", [0.1, 1.0, 2.0, 3.9])
def test_gdshs_descends_for_c_below_four(c):
    slopes = rows(G, directions(methods.gdshs(c), CASES)) / rows(G, G)
    assert slopes.max() <= -c * (4 - c) / 4 + 1e-10


def test_gdshs_can_go_uphill_for_larger_c():
    assert (rows(G, directions(methods.gdshs(10.0), CASES)) > 0).any()


def test_gdshs_is_the_untruncated_dai_kou_direction():
    untruncated = methods.adaptive_dai_kou(tau=np.inf)
    np.testing.assert_allclose(directions(methods.gdshs(), CASES), directions(untruncated, CASES))


@pytest.mark.parametrize("u", ["g", "d", "s", "y", (1.0, 2.0, 3.0), lambda p: (p.d_y, 0.0, 1.0)])
def test_gshs_meets_its_conjugacy_condition(u):
    found = rows(G - G0, directions(methods.gshs(0.7, u), CASES))
    np.testing.assert_allclose(found, -0.7 * ALPHA * rows(D, G), rtol=1e-7, atol=1e-9)


def test_gshs_with_a_sigma_of_the_products_is_gdshs():
    general = methods.gshs(lambda p: 2 * p.y_y / p.s_y)
    np.testing.assert_allclose(directions(general, CASES), directions(methods.gdshs(2.0), CASES))


def test_wei_yao_liu_is_never_negative():
    assert (rows(directions(methods.wyl(), CASES) + G, D) >= 0).all()


def matrix(method, d, y):
    """`Q` in `d₊ = −Q g`, for a method that is linear in `g` once `d` and `y` are fixed."""
    return -directions(method, [(e, e - y, d, 1.0) for e in np.eye(N)]).T


@pytest.mark.parametrize(("g", "g0", "d", "alpha"), CASES[:5])
def test_spectra_of_the_iteration_matrices(g, g0, d, alpha):
    y = g - g0
    a = (d @ d) * (y @ y) / (d @ y) ** 2
    eigenvalues = np.linalg.eigvalsh(matrix(methods.shs(), d, y))
    np.testing.assert_allclose(eigenvalues, [0, *[1] * (N - 2), a], atol=1e-9)

    singular = np.linalg.svd(matrix(methods.adaptive_hager_zhang(np.inf), d, y), compute_uv=False)
    pair = [0.5 * a**0.5 * ((4 * a + 5) ** 0.5 + sign * (4 * a - 3) ** 0.5) for sign in (1, -1)]
    np.testing.assert_allclose(np.sort(singular), np.sort([*pair, *[1] * (N - 2)]))


def test_hs_cd_takes_theta_zero_for_a_zero_denominator():
    # d·g0 = −1, so the denominator is −g·y + g·g d·y = 0.
    sums = {"g_g": 1.0, "g0_g0": 1.0, "g_y": 2.0, "y_y": 4.0, "d_d": 1.0, "d_g": 1.0, "d_y": 2.0}
    products = methods.Products(**jax.tree.map(jnp.asarray, sums), step_size=jnp.ones(()))
    assert methods.hs_cd().coefficients(products)[1] == 1.0


def test_nineteen_methods_answer_to_their_names():
    assert len(methods.NAMES) == 19
    assert [methods.get(n.upper().replace("-", "_")).name for n in methods.NAMES] == [
        *methods.NAMES
    ]


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: methods.gdshs(c=0), "c must"),
        (lambda: methods.hager_zhang(theta=0.25), "theta"),
        (lambda: methods.hager_zhang(floor=2006), "floor"),
        (lambda: methods.dai_liao(t=-1), "t must"),
        (lambda: methods.adaptive_hager_zhang(tau=np.nan), "tau"),
        (lambda: methods.gshs(u="z"), "u must"),
        (lambda: methods.gshs(u=(0, 0, 0)), "u must"),
    ],
)
def test_bad_constants_are_named(make, word):
    with pytest.raises(ValueError, match=word):
        make()


@pytest.mark.parametrize("larger", [max, np.maximum])
def test_a_rule_that_cannot_be_traced_is_named_with_the_cure(larger):
    def clipped(p):
        return larger(p.g_y / p.g0_g0, 0)

    with pytest.raises(TypeError, match=r"cannot trace the method 'clipped'.*jnp\.maximum"):
        minimize(lambda x: jnp.sum(x**2), np.ones(2), method=clipped, gtol=1e-6)
