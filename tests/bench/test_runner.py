import dataclasses
import functools
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import bench
from jaxcg._base import _cache
from jaxcg.bench._checksum import checksum
from jaxcg.bench._families import merge

pytestmark = pytest.mark.quick


def bowl(x, weights, offset):
    return jnp.sum(weights * (x - 1) ** 4 + (x - 1) ** 2) + offset


def problem(name="bowl", scale=1.0, offset=0.0):
    """These differ only in `args`, so the tests share one compilation."""
    return bench.Problem(name, bowl, np.zeros(3), (scale * np.arange(1.0, 4), np.asarray(offset)))


PROBLEMS = [problem("=first"), problem("second", 2.0), problem("third", 3.0)]
run = functools.partial(bench.run, progress=False)


def timeless(results):
    return [run._replace(seconds=0) for run in results]


@pytest.fixture
def solves(monkeypatch):
    """The results of the solver's calls, which can be tampered with or interrupted."""

    class Solves(list):
        change = staticmethod(lambda result: result)

    minimize, log = jaxcg.minimize, Solves()

    def spy(*args, **options):
        result = minimize(*args, **options)
        if options["max_iter"]:
            result = log.change(result)
            log.append(result)
        return result

    monkeypatch.setattr(jaxcg, "minimize", spy)
    return log


def test_a_run_reports_what_minimize_does():
    p = problem()
    (record,) = run("hs", p)
    result = jaxcg.minimize(p.fun, p.x0, p.args, method="hs", gtol=1e-6, max_iter=20_000)
    assert record[:6] == ("bowl", 3, 0, "hs", True, "CONVERGED")
    assert (record.nit, record.nfev, record.njev) == (result.nit, result.nfev, result.njev)
    assert record.grad_norm == pytest.approx(np.abs(result.jac).max())


PROGRAMS_OF_A_SOLVE = 2  # One makes the first state, and one runs the loop.


@pytest.fixture
def programs(monkeypatch):
    """An empty cache of compiled programs. They stay in it even if their objective is freed."""
    monkeypatch.setattr(_cache, "_programs", type(_cache._programs)())
    monkeypatch.setattr(_cache, "_watch", lambda owner, key: None)
    return _cache._programs


def test_problems_of_one_size_share_a_program_and_keep_their_own_answers(programs):
    def mine(p):
        return p.g_y / p.d_y

    problems = bench.perturbed(bench.andrei(4, ["Raydan 1", "Raydan 2", "Quadratic QF1"]), 1)
    results = run([mine], problems)
    assert [(r.method, r.start, r.solved) for r in results] == [
        ("mine", 0, True),
        ("mine", 1, True),
    ] * 3
    assert [r.fun for r in results] == pytest.approx([1, 1, 4, 4, -1 / 8, -1 / 8])
    assert len(programs) == PROGRAMS_OF_A_SOLVE


def test_methods_share_a_program_and_keep_their_own_formulas(programs):
    def steepest(p):
        return 0.0

    dai_liao = jaxcg.methods.dai_liao
    methods = {"own": steepest, "t = 0": dai_liao(0.0), "hs": "hs", "t = 9": dai_liao(9.0)}
    first, plain, hs, heavy = run(methods, problem())
    assert len(programs) == PROGRAMS_OF_A_SOLVE
    (alone,) = run("hs", problem())
    assert plain.nfev == hs.nfev == alone.nfev
    assert plain.grad_norm == pytest.approx(alone.grad_norm, rel=1e-3)
    assert first.grad_norm != pytest.approx(hs.grad_norm, rel=1e-3)
    assert heavy.grad_norm != pytest.approx(hs.grad_norm, rel=1e-3)


def test_sharing_keeps_each_methods_search_and_restarts():
    names = ["auto", "fr", "hs", "hs-cd", "hager-zhang", "dai-kou", "adaptive-dai-kou"]
    merged = merge({name: {"method": name} for name in names})
    for name in ("auto", "hs-cd", "adaptive-dai-kou"):
        assert merged[name] == {"method": name}
    assert jax.tree.structure(merged["fr"]["method"]) == jax.tree.structure(merged["hs"]["method"])
    assert merged["fr"]["line_search"] == jaxcg.linesearch.strong_wolfe()
    assert merged["dai-kou"]["line_search"] == jaxcg.linesearch.hager_zhang()
    assert merged["dai-kou"]["restart"] == jaxcg.Restart(cycles=6, quadratic=True)


def test_a_broken_rule_is_named_before_anything_runs(solves):
    def typo(p):
        return p.gy / p.d_y

    with pytest.raises(AttributeError, match="While trying the method 'typo'"):
        run(["hs", typo], problem())
    assert not solves


def test_a_pytree_problem():
    def fun(x):
        return jnp.sum((x["a"] - 1) ** 2) + 3 * (x["b"] + 2) ** 2 + 7

    (record,) = run("hs", bench.Problem("tree", fun, {"a": np.zeros(2), "b": 0.0}))
    assert (record.n, record.solved, record.fun) == (3, True, pytest.approx(7))


@pytest.mark.parametrize(
    ("rules", "offset", "solved"),
    [
        ({"gtol": 14.1}, 0, True),
        ({"gtol": 13.9}, 0, False),
        ({"gtol": 18.3, "norm": 2}, 0, True),
        ({"gtol": 18.1, "norm": 2}, 0, False),
        ({"gtol": 0.141, "relative": True}, -108, True),
        ({"gtol": 0.139, "relative": True}, -108, False),
        ({"reduction": 1.01}, 0, True),
        ({"reduction": 0.99}, 0, False),
        ({"gtol": 14.1, "max_grads": 6}, 0, False),
        ({"gtol": 14.1, "max_grads": 7}, 0, True),
        ({"gtol": 14.1}, math.nan, False),
    ],
)
def test_the_solvers_word_is_not_taken(monkeypatch, rules, offset, solved):
    """It claims success at the start, where f = 9 + offset and g = -(6, 10, 14)."""

    def boast(fun, x0, args, **options):
        return SimpleNamespace(x=x0, status=0, nit=1, nfev=7, njev=7)

    monkeypatch.setattr(jaxcg, "minimize", boast)
    (record,) = run("hs", problem(offset=float(offset)), bench.Protocol(**rules))
    assert (record.status, record.solved) == ("CONVERGED", solved)


def test_a_methods_options_take_precedence_over_the_protocol(monkeypatch):
    seen = []

    def note(fun, x0, args, **options):
        seen.append(options)
        return SimpleNamespace(x=x0, status=0, nit=1, nfev=1, njev=1)

    monkeypatch.setattr(jaxcg, "minimize", note)
    run({"x": {"method": "cd", "line_search": "strong-wolfe"}}, problem(), "sharee-khatab")
    assert seen[-1] == {
        "method": "cd",
        "line_search": "strong-wolfe",
        "restart": jaxcg.Restart(cycles=1),
        "bounds": None,
        "gtol": 1e-5,
        "norm": math.inf,
        "relative": False,
        "max_iter": 20_000,
        "history": 20_000,
    }


def test_an_interruption_loses_nothing(tmp_path, solves):
    path = tmp_path / "new folder" / "results.csv"

    def interrupt(result):
        if len(solves) == 2:
            raise KeyboardInterrupt
        return result

    solves.change = interrupt
    with pytest.raises(KeyboardInterrupt):
        run("hs", PROBLEMS, path=path)
    before = bench.load(path)
    assert [r.problem for r in before] == ["=first", "second"]

    del solves.change
    resumed = run("hs", PROBLEMS, path=path)
    assert len(solves) == 3
    assert resumed.runs[:2] == before.runs
    assert bench.load(path) == resumed
    assert timeless(resumed) == timeless(run("hs", PROBLEMS))


def test_resuming_after_a_torn_row(tmp_path):
    path = tmp_path / "results.csv"
    whole = run("hs", PROBLEMS, path=path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.warns(UserWarning, match="cut short"):
        run("hs", PROBLEMS, path=path)
    assert timeless(bench.load(path)) == timeless(whole)
    assert list(tmp_path.iterdir()) == [path]


def test_resuming_keeps_a_copy_of_an_edited_file(tmp_path):
    path = tmp_path / "results.csv"
    run("hs", PROBLEMS[:1], path=path)
    edited = b"my notes\n" + path.read_bytes().replace(b",", b";")
    path.write_bytes(edited)
    assert len(run("hs", PROBLEMS[1:], path=path)) == 2
    assert len(bench.load(path)) == 3
    assert (tmp_path / "results.csv.1.bak").read_bytes() == edited


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"methods": {"hs": "cd"}}, "whose method"),
        ({"problems": problem(scale=2.0)}, "whose start, data"),
        ({"protocol": dataclasses.replace(bench.PROTOCOLS["cutest"], gtol=1)}, "whose protocol"),
    ],
)
def test_runs_under_other_settings_are_not_mixed_in(tmp_path, change, what):
    call = {"methods": "hs", "problems": problem(), "path": tmp_path / "results.csv"}
    run(**call)
    with pytest.raises(ValueError, match=what):
        run(**call | change)


def test_a_foreign_file_is_left_alone(tmp_path):
    path = tmp_path / "thesis.csv"
    path.write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="not a result file"):
        run("hs", problem(), path=path)
    assert path.read_text() == "a,b\n1,2\n"


def test_checksums_see_what_a_rule_computes():
    def define(source):
        namespace = {}
        exec(source, namespace)
        return checksum(namespace["rule"])

    source = "T = 1\ndef half(x): return x / 2\ndef rule(p): return half(T * p.g_y)"
    assert define(source) == define("\n\n" + source)
    for edit in [("T = 1", "T = 2"), ("/ 2", "/ 3"), ("g_y", "g_g"), ("T *", "T +")]:
        assert define(source) != define(source.replace(*edit))
    gdshs = jaxcg.methods.gdshs
    assert checksum(gdshs(c=2.0)) == checksum(gdshs(c=2.0)) != checksum(gdshs(c=3.0))
    assert len({checksum(jaxcg.methods.get(name)) for name in jaxcg.methods.NAMES}) == len(
        jaxcg.methods.NAMES
    )


def test_progress(capsys):
    bench.run("hs", PROBLEMS)
    assert "3/3" in capsys.readouterr().err
    run("hs", PROBLEMS)
    assert capsys.readouterr() == ("", "")


def test_a_broken_problem_is_named():
    with pytest.raises((TypeError, ValueError), match="While running 'hs' on 'vector'"):
        run("hs", bench.Problem("vector", lambda x: x, np.ones(2)))


def test_float32_under_a_float64_protocol_warns():
    with jax.enable_x64(False), pytest.raises(UserWarning, match="jax_enable_x64"):
        run("hs", bench.andrei(4, "Hager"))


@pytest.mark.parametrize(
    ("methods", "problems", "message"),
    [
        ([], PROBLEMS, "no methods"),
        (["hs", "hz-cd"], PROBLEMS, "hs-cd"),
        (["hs", "hs"], PROBLEMS, "Two methods"),
        ([{"method": "hs"}], PROBLEMS, "needs a label"),
        ({"x": {"gtol": 1}}, PROBLEMS, "for the protocol to say"),
        ({0.5: "hs"}, PROBLEMS, "label must be one line"),
        ("hs", [], "no problems"),
        ("hs", "andrei", "list of bench.Problem"),
        ("hs", [problem(), problem()], "Two problems"),
        ("hs", problem("two\nlines"), "name must be one line"),
    ],
)
def test_bad_comparisons(methods, problems, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(methods, problems)


@pytest.mark.parametrize(
    "field", [{"gtol": math.nan}, {"reduction": -1}, {"norm": 1}, {"max_grads": 0}]
)
def test_bad_protocols(field):
    with pytest.raises(ValueError, match=next(iter(field))):
        bench.Protocol(**field)
