"""The stopping rule, which `docs/stopping.md` specifies in the order of these modules.

1. When to test: `_progress`.
2. What is measured: `_test` runs the stages in `_scales` and `_newton`, on the state in `_state`.
3. The verdict: `_verdict`.

`_core/_pause.py` acts on the verdict.
"""
