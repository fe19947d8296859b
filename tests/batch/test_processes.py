"""The distributed example on two processes, whose traffic stays on loopback."""

import contextlib
import os
import pathlib
import re
import signal
import socket
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[2]
UNSHARE = ["unshare", "--map-root-user", "--net", "--uts"]
ISOLATE = "ip link set lo up && hostname localhost"
BOTH = '"$@" --index 0 >0.txt & first=$!; "$@" --index 1 >1.txt && wait $first'
# The two differ in speed as far as they can: for one no time passes, and the other's clock races.
EXAMPLE = """
import itertools, sys, types
from examples import distributed
from jaxcg._problem import _solve
clock = itertools.count(step=int(sys.argv[-1])).__next__
_solve.time = types.SimpleNamespace(perf_counter=clock, monotonic=clock)
distributed.main()
"""


def can_isolate():
    try:
        return subprocess.run([*UNSHARE, "sh", "-c", ISOLATE], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def host_name_is_loopback():
    hosts = pathlib.Path("/etc/hosts")
    rows = [line.partition("#")[0].split() for line in hosts.read_text().splitlines()]
    addresses = [row[0] for row in rows if socket.gethostname() in row[1:]]
    return bool(addresses) and all(a.startswith("127.") or a == "::1" for a in addresses)


def shell():
    """A command that runs both processes. JAX's CPU collectives listen at the host's own name."""
    if can_isolate():
        return [*UNSHARE, "sh", "-c", f"{ISOLATE} || exit 1; {BOTH}", "sh"]
    if os.name == "posix" and host_name_is_loopback():
        return ["sh", "-c", BOTH, "sh"]
    pytest.skip("needs a network namespace, or a host name that stands for loopback")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_a_batch_and_a_sharded_problem_run_on_two_processes(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(ROOT)}
    example = [sys.executable, "-c", EXAMPLE]
    command = [*shell(), *example, "--coordinator", f"127.0.0.1:{free_port()}"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True) as group:
        try:
            assert group.wait(timeout=300) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(group.pid, signal.SIGKILL)

    for index in (0, 1):
        output = (tmp_path / f"{index}.txt").read_text()
        assert f"Process {index} has 2 of 4 devices." in output
        errors = re.findall(r"success True, largest error (\S+)", output)
        assert len(errors) == 2
        assert max(map(float, errors)) < 2e-4
