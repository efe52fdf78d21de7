"""What a censored time must satisfy. The first sweep only counts the rows that do not, and these then name one."""

import numpy as np

from gpuirls.design.checks import Rule


def rules(logged: bool, events: bool) -> list[Rule]:
    least = 0.0 if logged else -np.inf
    finite = Rule("y", lambda rows: rows.y < np.inf, "a lower bound must be finite")
    if events:
        return [
            finite,
            Rule(
                "extra", lambda rows: (rows.extra == 0) | (rows.extra == 1), "an event is 1 (observed) or 0 (censored)"
            ),
            Rule(
                "y",
                lambda rows: (rows.y > least) | ((rows.y == 0) & (rows.extra == 0)),
                f"a time must be {'positive' if logged else 'finite'}",
            ),
        ]
    return [
        finite,
        Rule("extra", lambda rows: rows.y <= rows.extra, "the lower bound is above this upper bound"),
        Rule("extra", lambda rows: rows.extra > least, f"an upper bound must be above {least:g}"),
        Rule("y", lambda rows: (rows.y >= least) | (rows.y == -np.inf), "a time must not be negative"),
    ]
