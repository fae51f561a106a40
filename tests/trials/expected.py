"""Kinds of failure that are known and not yet mended. Delete each with its cause."""

# Each entry has a reason, the oracles that it excuses, and a test of the trial's choices.
EXPECTED = []


def excuse_for(outcome):
    for reason, oracles, applies in EXPECTED:
        if outcome.oracle in oracles and applies(outcome):
            return reason
    return None
