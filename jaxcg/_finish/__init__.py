"""Newton's method on exact curvature, which ends a solve or hands back a better point.

`_finish` is the loop, and `_few` and `_many` plan its steps. Then `_lines` says where to look along
flat directions, `_plateau` judges what is seen there, and `_verdict` gives the status.
`docs/stopping.md` says what a success promises.
"""
