"""Hold what `evaluate` found, and put it into words.

An evaluation's *parts* are those of its heads or subgroups, and a head's parts are its subgroups. One without
an `alpha` was promised nothing of its own, and one without a `basis` had no labels.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from np_lightning.stats.messages.diagnostic import Diagnosed, Diagnostic
from np_lightning.stats.text.layout import as_lines
from np_lightning.stats.text.words import percent, with_interval


@dataclass(frozen=True)
class Evaluation(Diagnosed):
    """A calibration on new data. What the data cannot tell is None.

    Attributes:
        broken: Whether the type I error is shown to exceed `alpha`. False does not show that it is within.
        p_value: The verdict is `p_value <= risk`. None if nothing was tested, as without protected items.
        n_ignored: How many of the `n` items were left out for a label that means "unknown".
        type1_interval, type2_interval: 95% intervals, each for one look at the data.
        precision, prevalence: Estimates of the share that is truly protected: among the items decided so, and
            among all.
        moved: Whether the scores are unlike any mix of the held-out classes' scores.
        flagged, flagged_before: The share decided as protected, here and among the held-out items.
        basis: What the labels were taken for.
        parts: The same for each head or subgroup, by name. The verdict is then that of any of them.
        diagnostics: Its warnings, each with a stable `code`; `warnings` has their messages.

    Examples:
        >>> from np_lightning import calibrate, evaluate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> evaluate(calibration, range(200), [0] * 100 + [1] * 100).broken
        False
    """

    n: int
    risk: float
    alpha: float | None = None
    broken: bool = False
    p_value: float | None = None
    type1: float | None = None
    type1_interval: tuple[float, float] = (0.0, 1.0)
    type2: float | None = None
    type2_interval: tuple[float, float] = (0.0, 1.0)
    moved: bool = False
    flagged: float | None = None
    flagged_before: float | None = None
    basis: str = ""
    parts: Mapping[str, "Evaluation"] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    n_ignored: int = 0
    diagnostics: tuple[Diagnostic, ...] = field(default=(), compare=False, repr=False)
    precision: float | None = None
    prevalence: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes by name, with the parts and the diagnostics as dicts too."""
        return asdict(self)

    def __str__(self) -> str:
        statements = {"Verdict": self._verdict()}
        if self.basis:
            statements["Errors"] = "\n".join(self._error_lines())
            statements["Assumes"] = self.basis
        statements["Scores"] = self._movement()
        return as_lines(statements, self.diagnostics)

    def _all_parts(self) -> Iterator[tuple[str, "Evaluation"]]:
        """Yield each part with its name, and each head's subgroups after it."""
        for name, part in self.parts.items():
            yield name, part
            for subgroup_name, subgroup in part.parts.items():
                yield f"{name} in {subgroup_name}", subgroup

    def _verdict(self) -> str:
        """Say whether the promise is shown to be broken, or why there is no verdict."""
        if not self.basis:
            return (
                "None, since there are no labels. Scores alone cannot show that the promise is kept "
                "or broken."
            )
        if self.alpha is None and not self.parts:
            return "None, since nothing was promised for these items alone."
        if self.p_value is None:
            return self._untested_verdict()
        if self.broken:
            return self._broken_verdict()
        return self._unbroken_verdict()

    def _untested_verdict(self) -> str:
        promised = [part for _, part in self._all_parts() if part.alpha]
        if promised and all(part.n == 0 for part in promised):
            return "None, since no item is of a subgroup that was promised anything."
        return "None, since no item is known to be protected. Label more, and run this again."

    def _broken_verdict(self) -> str:
        where = _for_parts(name for name, part in self._all_parts() if part.broken)
        bound = "its alpha" if self.alpha is None else percent(self.alpha)
        return (
            f"The promise is BROKEN{where}: the type I error is shown to exceed "
            f"{bound}. Calibrate again on new items."
        )

    def _unbroken_verdict(self) -> str:
        untested = _for_parts(name for name, part in self._all_parts() if part.alpha and part.p_value is None)
        caveat = ""
        if untested:
            caveat = f" It was not tested{untested}, where no item is known to be protected."
        return (
            f"The promise is not shown to be broken, which does not prove that it holds.{caveat} Run this "
            "again on all the data as it grows: the chance of ever wrongly calling it broken stays under "
            f"{percent(self.risk)}."
        )

    def _error_lines(self) -> Iterator[str]:
        """Yield a line for all the items, unless only their parts have promises; then one for each part."""
        if self.alpha is not None or not self.parts:
            which = "Labelled" if self.n_ignored else "All"
            line = f"{which} items: {self._errors()}."
            if self.type1 is not None:
                line += f" The sensitivity, or recall, is about {1 - self.type1:.1%}."
            yield line
        for name, part in self._all_parts():
            remark = ""
            if part.broken:
                remark = "; BROKEN"
            elif part.alpha is None:
                remark = "; nothing was promised here"
            yield f"{name}: {part._errors()}{remark}."

    def _errors(self) -> str:
        """Give both errors with their intervals, the precision, and how many items were left out."""
        type1 = with_interval(self.type1, self.type1_interval)
        type2 = with_interval(self.type2, self.type2_interval)
        clauses = [f"type I {type1}, type II {type2}"]
        if self.precision is not None:
            clauses.append(
                f"precision estimated at {self.precision:.1%}, at a prevalence of {self.prevalence:.1%}"
            )
        if self.n_ignored:
            clauses.append(f"{self.n_ignored:,} of {self.n:,} left out for an unknown label")
        return "; ".join(clauses)

    def _movement(self) -> str:
        """Say whether the scores have moved, and what share of the items is now decided as protected."""
        flagged = ""
        if self.flagged is not None:
            flagged = (
                f" {self.flagged:.1%} of the {self.n:,} items are decided as protected, against "
                f"{self.flagged_before:.1%} of the held-out ones."
            )
        if not self.moved:
            return f"No move is seen, beyond another mix of the classes.{flagged} This alone proves nothing."
        where = _for_parts(name for name, part in self.parts.items() if part.moved)
        return (
            f"They have moved{where}: no mix of the held-out classes scores like this.{flagged} This alone "
            "proves nothing about the promise; re-check the labels of some new items."
        )


def _for_parts(names: Iterable[str]) -> str:
    """Word the names as " for a, b", to go inside a sentence. Without names, it is empty."""
    listed = ", ".join(names)
    return f" for {listed}" if listed else ""
