"""The runs of other studies that have a known answer, by the feature that they use."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks import stock
from benchmarks.harness.runs import Job, Row, Setup
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary
from benchmarks.problems import surrogates as cases
from benchmarks.problems.by_name import truth_of
from benchmarks.studies import controllers, fragile, missions, own_noise, surrogates


class Feature(NamedTuple):
    store: str
    measure: Callable[[Job], Row]
    groups: list[list[Job]]  # of one problem each
    truth: Callable[[str], float] = truth_of

    def summary(self, setup: Setup) -> Summary:
        store = Store(setup, self.store)
        store.run((job for jobs in self.groups for job in jobs), self.measure)
        return Summary.joined(Summary(store.rows(jobs), self.truth(jobs[0].problem)) for jobs in self.groups)


def features() -> dict[str, Feature]:
    crashing, merged = fragile.plan(False)
    drawing = [jobs for jobs in own_noise.plan(False) if jobs[0].algorithm != own_noise.PEER]
    learned, given = ([surrogates.plan(name, False) for name in names] for names in (cases.LEARNED, cases.GIVEN))
    others = [stock.plan(name, False)["PGAIS"] for name in stock.MAKERS if name not in own_noise.MAKERS]  # none twice
    return {
        "The simulator's own randomness": Feature("own_noise", own_noise.measure, drawing),
        "Long missions": Feature("missions", missions.measure, list(missions.plan(False).values())),
        "A learned surrogate": Feature("surrogates", surrogates.measure, learned, cases.truth),
        "A given surrogate": Feature("surrogates", surrogates.measure, given, cases.truth),
        "Crashes and hangs": Feature("fragile", fragile.measure, [crashing], lambda _: fragile.TRUTH),
        "Merged runs": Feature("fragile", fragile.measure, list(merged.values())),
        "Trained controllers": Feature("controllers", controllers.measure, list(controllers.plan(False).values())),
        "Stock environments": Feature("stock", partial(stock.measure, {}), others),
    }
