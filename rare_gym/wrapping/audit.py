"""What a wrapper's checks have found: signs that the problem as written is not the one that was meant."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from rare_gym.serving.account import UNSERVED, unserved_note
from rare_gym.serving.generator import Site
from rare_gym.wrapping.risk_checks import START_FAILS

AUDIT = "problem_audit"  # the wrapper's attribute


class Audit(NamedTuple):
    findings: tuple[str, ...]
    highest_start: float  # of the risks that no score holds; the threshold may be known only to the estimator
    n_served: int = 0  # of the simulator's own draws
    unserved: Counter[Site] | None = None


def findings_of(audits: Iterable[Audit | None], threshold: float | None) -> list[str]:
    """From several copies of one problem, each finding once."""
    found: list[str] = []
    n_served = 0
    unserved: Counter[Site] = Counter()
    for audit in filter(None, audits):
        n_served += audit.n_served
        unserved.update(audit.unserved)
        found += audit.findings
        if threshold is not None and audit.highest_start > threshold:
            found.append(START_FAILS)
    return list(dict.fromkeys(found)) + ([unserved_note(n_served, unserved)] if unserved else [])


def topic_of(finding: str) -> str:
    """A later count takes the place of an earlier one."""
    return UNSERVED if finding.startswith(UNSERVED) else finding
