"""What a wrapper's checks have found: signs that the problem as written is not the one that was meant."""

from collections.abc import Iterable
from typing import NamedTuple

from rare_gym.wrapping.risk_checks import START_FAILS

AUDIT = "problem_audit"  # the wrapper's attribute


class Audit(NamedTuple):
    findings: tuple[str, ...]
    highest_start: float  # of the risks that no score holds; the threshold may be known only to the estimator


def findings_of(audits: Iterable[Audit | None], threshold: float | None) -> list[str]:
    """From several copies of one problem, each finding once."""
    found: list[str] = []
    for audit in filter(None, audits):
        found += audit.findings
        if threshold is not None and audit.highest_start > threshold:
            found.append(START_FAILS)
    return list(dict.fromkeys(found))
