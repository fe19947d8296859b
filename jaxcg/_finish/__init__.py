"""Newton's method on exact curvature, which ends a solve or hands back a better point.

`_finish` is the loop. `_few` and `_many` plan its steps, and `_plateau` looks along the directions
in which the objective is flat. `docs/stopping.md` says what a success promises.
"""
