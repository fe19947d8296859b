"""The suite runs with 64-bit types available, and with JAX's strictest promotion rules."""

import gc
import os
import pathlib
import platform

import jax
import pytest

# Nearly all of the suite's time goes to compiling programs that then run for microseconds.
# The workers fill every core, so dividing a program among threads would only add to the work.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # Later ones have no such choice.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"  # The older emitters take a third of the time.
# At that level, two copies of one expression may differ in whether they fuse a multiplication with
# an addition. The entries of a gradient would then come from different residuals, which no longer
# cancel along a soft direction. So the suite does without that instruction.
if platform.machine() in ("x86_64", "AMD64"):
    _FLAGS += " --xla_cpu_max_isa=AVX"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# The threads of SciPy's BLAS spin while they wait, and so take the cores of other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes millions of small objects, which Python's collector would walk again and again.
gc.set_threshold(100_000, 20, 50)

# Workers and later runs share what has been compiled.
jax.config.update(
    "jax_compilation_cache_dir", str(pathlib.Path(__file__).parents[1] / ".cache/jax")
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

jax.config.update("jax_num_cpu_devices", 4)  # Unsharded arrays stay on the first.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

_COMPILATIONS = []


def _note_compilation(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        _COMPILATIONS.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of one `zoo.Setting` share a large program, so one worker runs them in a row."""

    def group(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return str(parameters.get("setting", ""))

    for item in filter(group, items):
        item.add_marker(pytest.mark.xdist_group(group(item)))
    items.sort(key=group, reverse=True)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory maps, and Linux ends a process that needs over 65,530."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that gets an entry for each program that XLA compiles."""
    _COMPILATIONS.clear()
    return _COMPILATIONS
