"""Random trials: fits of seeded problems whose truth is known, judged by independent oracles.

Run `python -m tests.trials --help` from the root of the clone. Only public names of skinv are used
here, so the same problems can be given to an earlier release.
"""
