"""Repeat a paper's experiment. Runs are kept, so a second call only prints and draws."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks.papers import all_methods, babaie_kafaki, benrabia, li_zhao, sharee_khatab
from benchmarks.papers._study import Study

STUDIES = {
    "benrabia": benrabia,
    "li-zhao": li_zhao,
    "babaie-kafaki": babaie_kafaki,
    "sharee-khatab": sharee_khatab,
    "all-methods": all_methods,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    add = parser.add_argument
    add("study", choices=STUDIES)
    add("--perturbed", type=int, default=Study.copies, help="further starts; default: %(default)s")
    add("--n", type=int, nargs="+", default=(), help="other sizes for Andrei's functions")
    add("--quick", action="store_true", help="a few small problems, keeping no runs")
    add("--output", type=Path, default=Study.output, help="folder of the result files")
    add("--pictures", type=Path, help="folder of the pictures; by default the same")
    options = parser.parse_args(argv)

    with jax.enable_x64(True):
        study = Study(options.quick, options.perturbed, tuple(options.n), options.output)
        figures = STUDIES[options.study].report(study)
    folder = options.pictures or options.output
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
