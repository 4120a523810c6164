"""A run: all that was simulated for one problem, and all that can be read from it."""

import copy
import io
import os
import platform
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import rare_gym
from algorithms.analysis import plots, report, sensitivity_plots
from algorithms.analysis.episode_plots import trajectories
from algorithms.analysis.failures import Failures
from algorithms.analysis.files import atomic_file, refuse_replacing_a_run
from algorithms.analysis.modes import FailureMode, find_modes
from algorithms.analysis.sensitivity import Sensitivity, SensitivitySums
from algorithms.estimation.estimate import Estimate
from algorithms.estimation.estimator import estimate_from
from algorithms.estimation.rate import FailureRate, failure_rate
from algorithms.estimation.record import Batch, Record
from algorithms.estimation.risk import ExceedanceCurve, Tail
from algorithms.estimation.times import FailureCurve, FailureTimes, NoFailureStep
from algorithms.estimation.tuning import Tuning
from algorithms.run import archive
from algorithms.run.episodes import N_EXTRA_COLUMNS, Episodes, RealEpisodes
from algorithms.run.identity import Identity
from algorithms.run.merging import Member, merged_record, refuse_other_problems, refuse_shared_episodes
from algorithms.run.origins import Origins
from algorithms.run.references import ReferenceEpisodes
from algorithms.run.report_rows import assumptions, surrogate_rows
from algorithms.run.store import FailureStore
from rare_gym.common.validation import count, fraction, one_of, positive
from rare_gym.nominal import Nominal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PACKAGES = ("gymnasium", "stable-baselines3", "torch", "numpy", "scipy")
NO_FAILURE = "No failure counts towards the estimate, so there are no sensitivities. Simulate more episodes."
NONE_COUNTS = (
    "No episode counts yet: the {:,} so far went into the surrogate, or into a batch that has not ended. Go on with "
    "learn(reset_num_timesteps=False) or --resume."
)
NO_SENSITIVITIES = "The run was saved in format version 1, which kept nothing for sensitivities. Resume it to get them."


def _installed_versions() -> dict[str, str]:
    own = {"rare-gym": rare_gym.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in PACKAGES}


class Run:
    """The episodes of one problem, and what they say. Get one from `model.run` or `Run.load`.

    It simulates nothing, and knows nothing of the model that filled it.

    :ivar algorithm: the name of the estimator's class.
    :ivar identity: what tells the problem from others: its threshold, nominal and fingerprint.
    :ivar settings: the estimator's arguments, as plain data.
    :ivar tuning: the numbers that say which of its episodes count.
    :ivar versions: of the packages that the run began with.
    :ivar record: every episode's score and weight.
    """

    def __init__(
        self,
        algorithm: str,
        identity: Identity,
        settings: dict[str, Any],
        tuning: Tuning,
        versions: dict[str, str] | None = None,
    ) -> None:
        self.algorithm = algorithm
        self.identity = identity
        self.settings = settings
        self.tuning = tuning
        self.versions = _installed_versions() if versions is None else versions
        self.stop_reason = "running"
        self.format_version = archive.FORMAT_VERSION  # of the file that it came from, if any
        self.record = Record(identity.threshold, settings.get("batch_weighting") == "equal", tuning)
        self.failure_store = FailureStore()
        self.sensitivity_sums = SensitivitySums()
        self.times = FailureTimes()
        self.references = ReferenceEpisodes(identity.threshold)
        self.origins = Origins()
        self._merged_from: list[Member] = []

    @classmethod
    def load(cls, path: archive.File) -> "Run":
        """Open a file written by `model.save` or `--save`. It imports no torch, and runs nothing from the file.

        A damaged file raises ValueError, as does one that would unpack to over 256 MB more than its own size.
        """
        return unpack(archive.read(path))

    @classmethod
    def merge(cls, runs: "Iterable[Run | archive.File]", probe: bool = True) -> "Run":
        """One run from independent runs of one problem, or their files. It can be read and saved, but not resumed.

        Other problems, and episodes that would count twice, raise ValueError. Runs that disagree make it unreliable.

        :param probe: compare the runs' probe episodes and keywords too.
        """
        one_of("probe", probe, (False, True))
        if isinstance(runs, str) or not isinstance(runs, Iterable) or not (given := list(runs)):
            raise ValueError("merge takes a list of runs, or of their files, with at least one in it.")
        names = [os.fspath(one) if isinstance(one, str | os.PathLike) else f"run {n}" for n, one in enumerate(given, 1)]
        held: list[Any] = [getattr(one, "run", one) for one in given]
        found = [copy.deepcopy(one) if isinstance(one, Run) else cls.load(one) for one in held]  # a model may go on
        for name, run in zip(names, found, strict=True):
            if not run.record.batches:
                raise ValueError(f"No episode of {name} counts yet. Resume it: to leave it out may hide a crash.")
        refuse_other_problems([run.identity for run in found], names, probe)
        members = [member for run in found for member in run._members]
        owners = np.repeat(np.arange(len(found)), [len(run._members) for run in found])
        refuse_shared_episodes(members, [names[owner] for owner in owners])

        first = next((run for run in found if run.identity.recipe), found[0])
        shared = {key: one for key, one in first.settings.items() if all(run.settings.get(key) == one for run in found)}
        algorithm = ", ".join(dict.fromkeys(member.algorithm for member in members))
        whole = cls(algorithm, first.identity, shared, first.tuning, first.versions)
        whole.record = record = merged_record(members)
        whole.stop_reason, whole._merged_from = "merged", members
        masses = np.bincount(owners, record.shares * [part.mean().value for part in record.parts])
        firsts = np.cumsum([0, *(len(run.record.batches) for run in found[:-1])]).tolist()
        whole.failure_store = FailureStore.merged([run.failure_store for run in found], masses)
        whole.sensitivity_sums = SensitivitySums.merged([run.sensitivity_sums for run in found], firsts, masses)
        whole.times = FailureTimes.merged([run.times for run in found], firsts)
        return whole

    @property
    def _members(self) -> list[Member]:
        own = Member(self.algorithm, self.settings.get("seed"), self.stop_reason, self.origins, self.record)
        return self._merged_from or [own]

    def save(self, path: archive.File) -> None:
        """Write a merged run, atomically, for `Run.load`. A model saves its own with `model.save`."""
        if not self._merged_from:
            raise ValueError("Only a merged run is saved by itself. Call model.save(), whose file can be resumed too.")
        archive.write(path, *pack(self), io.BytesIO())

    def _refuse_resuming(self) -> None:
        if self._merged_from:
            raise ValueError("A merged run holds no proposal to go on with. Resume one of its runs, and merge again.")

    def _add(
        self,
        episodes: RealEpisodes,
        batch: Batch,
        nominal: Nominal,
        derivatives_of: Callable[[Episodes], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        """The one way by which episodes come to count."""
        self.record.add(batch)
        self.failure_store.add(episodes, batch.log_weights, self.record, rng)
        for failed in episodes.in_portions(np.flatnonzero(episodes.scores > self.record.threshold)):
            failures = episodes.take(failed)
            self.sensitivity_sums.add(self.record, failed, failures.lengths, derivatives_of(failures))
        if len(self.record.batches) == 1:
            self.identity = self.identity.seen_at(nominal, episodes.states[:, :-N_EXTRA_COLUMNS])

    def estimate(self, confidence: float = 0.95) -> Estimate:
        """The failure probability, its interval, and whether to trust them."""
        fraction("confidence", confidence)
        return estimate_from(self._require_record(), self.stop_reason, confidence)

    def failures(self, n: int = 10, kind: str = "most_likely", seed: int = 0) -> Failures:
        """Up to `n` recorded failures, the likeliest first.

        With `kind="weighted"`, exactly `n` (if there are any), drawn so that they follow the true distribution
        of failures; these may repeat. With `kind="undecided"`, up to `n` of those that raised or scored NaN.
        With `kind="unexplained"`, up to `n` real failures that the surrogate misses; their weights are NaN.
        """
        n = count("n", n)
        one_of("kind", kind, ("most_likely", "weighted", "undecided", "unexplained"))
        if not (kind == "undecided" and self.failure_store.undecided.entries):
            self._require_record()
        if kind in ("undecided", "unexplained"):
            return Failures(self.failure_store.kinds()[kind].failures[:n])
        if kind == "weighted":
            return self.failure_store.draw(n, np.random.default_rng(seed))
        return self.failure_store.most_likely(n)

    def failure_modes(self) -> list[FailureMode]:
        """The failures in groups, the largest share first."""
        probability = min(1.0, self._require_record().mean().value)
        return find_modes(*self.failure_store.weighted(), probability, self.identity.labels.observations)

    def sensitivity(self) -> list[Sensitivity]:
        """How the probability changes with each coordinate of the disturbance, in their order. It simulates nothing."""
        if not (entries := self._sensitivities()):
            raise ValueError(NO_SENSITIVITIES if self.record.mean().value else NO_FAILURE)
        if not self.estimate().reliable:
            warnings.warn("The estimate is not reliable, and so neither are its sensitivities.", stacklevel=2)
        return entries

    def _sensitivities(self) -> list[Sensitivity]:
        return self.sensitivity_sums.entries(self._require_record(), self.identity.labels.disturbances)

    def failure_curve(self, confidence: float = 0.95) -> FailureCurve:
        """The probability of having failed by each step. Raises where the problem or the file has no such step."""
        result = self.estimate(confidence)
        curve = self.times.curve(self.record, confidence, result.interval[1])
        if not result.reliable:
            warnings.warn("The estimate is not reliable, and so neither is its curve.", stacklevel=2)
        return curve

    def failure_rate(self, steps_per_unit: float = 1, confidence: float = 0.95) -> FailureRate:
        """Failures for each unit of time, once the start-up has passed. Raises as `failure_curve` does."""
        steps_per_unit = positive("steps_per_unit", steps_per_unit)
        return failure_rate(self.times, self.record, self.estimate(confidence), steps_per_unit)

    def exceedance_curve(
        self, scores: ArrayLike | None = None, n_points: int = 100, confidence: float = 0.95
    ) -> ExceedanceCurve:
        """P(return > x) at the given scores, or over the whole range that the samples support."""
        return Tail(self._require_record()).curve(None if scores is None else np.asarray(scores), n_points, confidence)

    def value_at_risk(self, tail_probability: float) -> float:
        """The lowest score that is exceeded with at most this probability. Raises where the samples cannot tell."""
        return Tail(self._require_record()).value_at_risk(tail_probability)

    def conditional_value_at_risk(self, tail_probability: float) -> float:
        """The mean score of the worst `tail_probability` of episodes. Raises where the samples cannot tell."""
        return Tail(self._require_record()).conditional_value_at_risk(tail_probability)

    def plot(self, kind: str = "estimate") -> "Figure":
        """A figure: "estimate", "level", "weights", "exceedance", "trajectories", "sensitivity", "timing", "time" or
        "surrogate"."""
        one_of("kind", kind, plots.KINDS)
        if kind == "trajectories":
            return self._trajectories(self.failure_modes())
        if kind == "surrogate":
            return plots.surrogate(self._require_record())
        if kind == "time":
            return self._time()
        if kind == "sensitivity":
            return sensitivity_plots.ranking(self._sensitivities())
        if kind == "timing":
            return sensitivity_plots.timing(self._sensitivities(), self.sensitivity_sums.timeline())
        return plots.OF_A_RECORD[kind](self._require_record())

    def _time(self) -> "Figure":
        return plots.time(self.times.curve(self.record, 0.95, self.estimate().interval[1]))

    def _trajectories(self, modes: list[FailureMode]) -> "Figure":
        labels = self.identity.labels
        return trajectories(modes, self.failure_store.nominal.failures, labels.observations, labels.disturbances)

    def report(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one self-contained HTML page: the result, what it assumes, what matters, and how to repeat the run."""
        refuse_replacing_a_run(path)
        result = self.estimate()
        sensitivities = self._sensitivities()
        recipe = self.identity.recipe or {"env": None, "kwargs": {}}
        problem = {
            "Algorithm": self.algorithm,
            "Seeds" if self._merged_from else "Seed": ", ".join(str(member.seed) for member in self._members),
            "Episodes": self.record.n_spent,
            "Environment": recipe["env"] or "given as a Python object",
            "Keywords": ", ".join(f"{name}={value!r}" for name, value in recipe["kwargs"].items()) or "none",
            "Threshold": self.identity.threshold,
        }
        modes = self.failure_modes()
        figures = {kind: draw(self.record) for kind, draw in plots.OF_A_RECORD.items()}
        figures["trajectories"] = self._trajectories(modes)
        if self._merged_from or self.record.is_controlled:
            del figures["level"]  # there were several climbs, or it was the surrogate's
        if self._merged_from:
            figures = {"runs": figures.pop("estimate")} | figures
        if self.record.is_controlled:
            figures["surrogate"] = plots.surrogate(self.record)
        if sensitivities:
            figures["sensitivity"] = sensitivity_plots.ranking(sensitivities)
            if (timeline := self.sensitivity_sums.timeline()).edges[-1] > 1:
                figures["timing"] = sensitivity_plots.timing(sensitivities, timeline)
        rate: FailureRate | str | None = None
        try:
            if self.times.counted(self.record).horizon > 1:
                figures["time"] = self._time()
                rate = self.failure_rate()
        except NoFailureStep as error:
            rate = str(error)
        page = report.page(
            str(title or f"Failure probability of {recipe['env'] or 'the problem'}"),
            result,
            assumptions(self.identity, result),
            sensitivities,
            modes,
            rate,
            surrogate_rows(self.record),
            figures,
            problem,
            self.versions,
            {name: value for name, value in self.settings.items() if name != "seed"},
        )
        with atomic_file(Path(path)) as file:
            file.write(page.encode(errors="replace"))

    def __repr__(self) -> str:
        return f"Run({self.algorithm}, {self.record.n_spent:,} episodes, threshold {self.identity.threshold:g})"

    def _require_record(self) -> Record:
        if not self.record.batches and self.record.n_spent:
            raise ValueError(NONE_COUNTS.format(self.record.n_spent))
        if not self.record.batches:
            raise ValueError("No episodes have been recorded yet. Call learn() first.")
        return self.record


def _parts(run: Run) -> dict[str, Any]:
    own = {} if run._merged_from else {"record": run.record}
    return own | {"references": run.references, "sensitivity": run.sensitivity_sums} | run.failure_store.kinds()


def pack(run: Run) -> tuple[dict[str, Any], archive.Groups]:
    """The run's share of a file's header and arrays."""
    header = {
        "algorithm": run.algorithm,
        "arguments": run.settings,
        "tuning": asdict(run.tuning),
        "identity": run.identity.to_header(),
        "versions": run.versions,
        "stop_reason": run.stop_reason,
        "origins": run.origins.to_header(),
        "noise_marks": sorted(run.origins.noise_marks),
        "merged_from": [member.to_header() for member in run._merged_from],
    }
    groups = {name: part.to_arrays() for name, part in _parts(run).items()}
    groups |= {f"record_{index}": member.record.to_arrays() for index, member in enumerate(run._merged_from)}
    return header, groups | {"problem": run.identity.to_arrays(), "times": run.times.to_arrays()}


def unpack(contents: archive.Contents) -> Run:
    header = contents.header
    with archive.damage_reported(contents.name):
        identity = Identity.restored(header["identity"], contents.groups["problem"])
        tuning = Tuning.from_saved(header["tuning"])
        run = Run(str(header["algorithm"]), identity, dict(header["arguments"]), tuning, dict(header["versions"]))
        run.stop_reason = str(header["stop_reason"])
        run.format_version = header["format_version"]
        run.origins = Origins.restored(header.get("origins", ()), header.get("noise_marks", ()))
        for index, member in enumerate(header.get("merged_from", ())):
            run._merged_from.append(Member.restored(member, contents.groups[f"record_{index}"], identity.threshold))
        if run._merged_from:
            run.record = merged_record(run._merged_from)
        for name, part in _parts(run).items():
            if name != "unexplained" or name in contents.groups:
                part.restore(contents.groups[name])
        if "times" in contents.groups:
            run.times.restore(contents.groups["times"], run.record)
    return run
