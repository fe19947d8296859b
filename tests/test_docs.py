"""Every code sample in the README, the docs and the docstrings runs, with JAX's defaults."""

import doctest
import importlib
import pathlib
import pkgutil
import re

import jax
import matplotlib
import pytest
from matplotlib import pyplot

import jaxcg
from tests._libraries import import_nnx

ROOT = pathlib.Path(__file__).parents[1]
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SAMPLE.search(p.read_text("utf-8"))
]
MODULES = ["jaxcg"] + [
    module.name
    for module in pkgutil.walk_packages(jaxcg.__path__, "jaxcg.")
    if not module.name.endswith("__main__")
]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    """Set globally, since a sample may change a setting, or run on other threads."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_dtype_promotion": "standard",
        "jax_numpy_rank_promotion": "allow",
    }
    suite = {name: getattr(jax.config, name) for name in defaults}
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    for name, value in defaults.items():
        jax.config.update(name, value)
    yield
    pyplot.close("all")
    for name, value in suite.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_samples_run_in_order(page, capsys):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    samples = list(SAMPLE.finditer(text))
    # A sample that is indented, or fenced in another way, would never be run.
    assert len(samples) == len(re.findall(r"(?:```|~~~) *py", text))
    for sample in samples:
        if "import nnx" in sample[1]:
            import_nnx()
        padding = "\n" * text.count("\n", 0, sample.start(1))  # So that errors name the line.
        exec(compile(padding + sample[1], str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if page.name == "README.md":
            assert text[sample.end() :].startswith(f"\n\n```text\n{printed}```"), printed
    assert any(getattr(value, "__name__", "").startswith("jaxcg") for value in namespace.values())


def test_docstring_examples_give_what_they_show():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: jaxcg\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted([*jaxcg.__all__, "bench"])
