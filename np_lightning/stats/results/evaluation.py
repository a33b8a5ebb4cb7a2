"""What `evaluate` found, and how to say it."""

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
        return asdict(self)

    def _errors(self) -> str:
        errors = (
            f"type I {with_interval(self.type1, self.type1_interval)}, type II "
            f"{with_interval(self.type2, self.type2_interval)}"
        )
        if self.precision is not None:
            errors += (
                f"; precision estimated at {self.precision:.1%}, at a prevalence of {self.prevalence:.1%}"
            )
        if self.n_ignored:
            errors += f"; {self.n_ignored:,} of {self.n:,} left out for an unknown label"
        return errors

    def _all_parts(self) -> Iterator[tuple[str, "Evaluation"]]:
        """With each head's subgroups after it."""
        for name, part in self.parts.items():
            yield name, part
            yield from ((f"{name} in {inner}", own) for inner, own in part.parts.items())

    def _verdict(self) -> str:
        if not self.basis:
            return (
                "None, since there are no labels. Scores alone cannot show that the promise is kept "
                "or broken."
            )
        if self.alpha is None and not self.parts:
            return "None, since nothing was promised for these items alone."
        promised = [part for _, part in self._all_parts() if part.alpha]
        if self.p_value is None and promised and not any(part.n for part in promised):
            return "None, since no item is of a subgroup that was promised anything."
        if self.p_value is None:
            return "None, since no item is known to be protected. Label more, and run this again."
        bound = "its alpha" if self.alpha is None else percent(self.alpha)
        where = _for(name for name, part in self._all_parts() if part.broken)
        if self.broken:
            return (
                f"The promise is BROKEN{where}: the type I error is shown to exceed "
                f"{bound}. Calibrate again on new items."
            )
        untested = _for(name for name, part in self._all_parts() if part.alpha and part.p_value is None)
        gap = f" It was not tested{untested}, where no item is known to be protected." if untested else ""
        return (
            f"The promise is not shown to be broken, which does not prove that it holds.{gap} Run this again "
            "on all the data as it grows: the chance of ever wrongly calling it broken stays under "
            f"{percent(self.risk)}."
        )

    def _scores(self) -> str:
        where = _for(name for name, part in self.parts.items() if part.moved)
        flagged = ""
        if self.flagged is not None:
            flagged = (
                f" {self.flagged:.1%} of the {self.n:,} items are decided as protected, against "
                f"{self.flagged_before:.1%} of the held-out ones."
            )
        if self.moved:
            return (
                f"They have moved{where}: no mix of the held-out classes scores "
                f"like this.{flagged} This alone proves nothing about the promise; re-check the labels of "
                "some new items."
            )
        return f"No move is seen, beyond another mix of the classes.{flagged} This alone proves nothing."

    def _error_lines(self) -> Iterator[str]:
        if self.alpha is not None or not self.parts:
            recall = (
                "" if self.type1 is None else f" The sensitivity, or recall, is about {1 - self.type1:.1%}."
            )
            yield f"{'Labelled' if self.n_ignored else 'All'} items: {self._errors()}.{recall}"
        for name, part in self._all_parts():
            unpromised = "; nothing was promised here" if part.alpha is None else ""
            yield f"{name}: {part._errors()}{'; BROKEN' if part.broken else unpromised}."

    def __str__(self) -> str:
        statements = {"Verdict": self._verdict()}
        if self.basis:
            statements |= {"Errors": "\n".join(self._error_lines()), "Assumes": self.basis}
        return as_lines(statements | {"Scores": self._scores()}, self.diagnostics)


def _for(names: Iterable[str]) -> str:
    listed = ", ".join(names)
    return listed and f" for {listed}"
