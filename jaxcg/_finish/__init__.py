"""Newton's method on exact curvature, which ends a solve or hands back a better point.

`docs/stopping.md` says what a success promises.
"""
