"""Execute the notebooks, and store them with their outputs."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def execute(path):
    """Run one notebook in a fresh kernel. An error in any cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # Where there are Unix sockets, the kernel needs no network port.
        sockets = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            km=AsyncKernelManager(kernel_name="python3", **sockets),
            record_timing=False,
            resources={"metadata": {"path": FOLDER}},
        )
        client.execute(cleanup_kc=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress_bar(output)]
    return notebook


def is_progress_bar(output):
    return output.get("name") == "stderr" and (
        output.text.startswith("\r") or output.text.isspace()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all")
    parser.add_argument("--quick", action="store_true", help="at a reduced size, storing nothing")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # Any other backend would keep the plots out of the outputs.
    os.environ.pop("JAXCG_QUICK", None)
    if options.quick:
        os.environ["JAXCG_QUICK"] = "1"
        # At this size nearly all the time goes to compiling.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        began = time.perf_counter()
        notebook = execute(path)
        if not options.quick:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
