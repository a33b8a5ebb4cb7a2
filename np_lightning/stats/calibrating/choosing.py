"""Apply a rule in two steps: let it accept the labels, and then, once there are scores, choose.

With subgroups, each is calibrated alone at the full delta, and the most cautious threshold is taken. That
fails some subgroup only if it fails the one that truly needs the most caution, whose own threshold must then
have failed too. Scores are low for the protected class.
"""

from dataclasses import replace

from np_lightning.stats.calibrating.recording import record_of
from np_lightning.stats.diagnostics.audits import check_audit
from np_lightning.stats.diagnostics.threshold import check_choice
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.noise import CLEAN, pooled_levels
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError, errors_about
from np_lightning.stats.messages.phrasing import arg, function, named
from np_lightning.stats.problem.draws import require_uniform
from np_lightning.stats.problem.sample import Sample
from np_lightning.stats.problem.subgroups import promised_subgroups
from np_lightning.stats.promise.choice import Choice, NoiseLevels
from np_lightning.stats.promise.estimates import TAIL_OF_95, Estimates
from np_lightning.stats.promise.goal import Target
from np_lightning.stats.promise.risk import Order
from np_lightning.stats.records.record import Subgroup
from np_lightning.stats.rules import original
from np_lightning.stats.rules.interface import Rule, find_rule
from np_lightning.stats.rules.proof import guarantee_for


def prepare(sample: Sample, target: Target) -> "Chooser":
    """Have the target's rule accept a sample's labels, or refuse them."""
    rule = find_rule(target.rule)
    if sample.subgroup is None:
        return WholeSample(rule, sample, target)
    return BySubgroup(rule, sample, target)


class WholeSample:
    """A rule that has accepted a sample's labels, and waits for its scores.

    Attributes:
        noise: The levels that it works with.
        guarantee: What its threshold will promise.
    """

    def __init__(self, rule: Rule, sample: Sample, target: Target) -> None:
        self.rule = rule
        self.target = target
        self.noise = rule.prepare(sample, target)
        self.guarantee = guarantee_for(rule, target, sample, self.noise)

    def choose(self, scores: Floats, sample: Sample) -> tuple[Choice, list[Diagnostic]]:
        """Choose the threshold, and check it and the audit."""
        choice = self.rule.choose(scores, sample, self.noise, self.target)
        diagnostics = [
            *check_choice(choice, self.noise, self.guarantee),
            *check_audit(scores, sample, self.guarantee),
        ]
        return choice, diagnostics


class BySubgroup:
    """A rule that has accepted each subgroup's labels, and waits for the scores.

    Attributes:
        parts: The rule on each subgroup, by its number.
        noise: The mean of the subgroups' levels, which serves the pooled estimates alone.
        guarantee: What the shared threshold will promise.
    """

    def __init__(self, rule: Rule, sample: Sample, target: Target) -> None:
        self.rule = rule
        self.target = target
        if not rule.corrects_noise:  # a single subgroup cannot show how the audit was drawn
            require_uniform(sample, target.seed, arg("rule", rule.name))
        self.parts: dict[int, WholeSample] = {}
        label_counts = []
        refusals = {}
        for index, name in promised_subgroups(sample, has_audit=sample.checked is not None).items():
            part = sample.of_subgroup(index)
            # Without items of another class, there is nothing to correct the noise by.
            part_rule = original.RULE if rule.corrects_noise and not part.n1 else rule
            try:
                self.parts[index] = WholeSample(part_rule, part, target)
            except CalibrationError as error:
                refusals[name] = error
            label_counts.append((part.n0, part.n1))
        if refusals:
            raise _refusal(refusals, sample)
        self.noise = _mean_noise([part.noise for part in self.parts.values()], label_counts)
        self.guarantee = guarantee_for(rule, target, sample, self.noise)

    def choose(self, scores: Floats, sample: Sample) -> tuple[Choice, list[Diagnostic]]:
        """Calibrate each subgroup, and keep the most cautious threshold."""
        items = {
            index: (scores[sample.in_subgroup(index)], sample.of_subgroup(index)) for index in self.parts
        }
        choices = {}
        diagnostics = []
        for index, part in self.parts.items():
            name = sample.subgroup_names[index]
            with errors_about(f"In the subgroup {name!r}"):
                choices[index], about_part = part.choose(*items[index])
            diagnostics += [diagnostic.within(subgroup=name) for diagnostic in about_part]

        first_tried = max if self.target.goal.risk.order is Order.FLAGGING_LESS else min
        most_cautious = first_tried(choices.values(), key=lambda choice: choice.threshold)
        shared = most_cautious.threshold
        subgroups = tuple(
            self._describe(index, choice.threshold, shared, *items[index])
            for index, choice in choices.items()
        )
        pooled = self.rule.summarise_at(shared, scores, sample, self.target)
        return replace(pooled, n_threshold=most_cautious.n_threshold, subgroups=subgroups), diagnostics

    def _describe(self, index: int, alone: float, shared: float, scores: Floats, sample: Sample) -> Subgroup:
        """Record a subgroup's threshold `alone`, and its errors at the `shared` one."""
        part = self.parts[index]
        choice = part.rule.summarise_at(shared, scores, sample, self.target)
        record = record_of(choice, sample, part.noise, self.target)
        type1 = Estimates(record, record.guarantee).type1(TAIL_OF_95, record.threshold_position())
        return Subgroup(
            name=sample.subgroup_names[index],
            n0=record.n0,
            n1=record.n1,
            m0=record.m0,
            m1=record.m1,
            threshold=sample.coding.orient(alone),
            type1=float(type1.value),
            type1_interval=(float(type1.low), float(type1.high)),
            type2=record.type2 if record.summary.n1 else None,
            type2_interval=record.type2_interval,
        )


Chooser = WholeSample | BySubgroup


def _mean_noise(noises: list[NoiseLevels], label_counts: list[tuple[int, int]]) -> NoiseLevels:
    """Pool the subgroups' levels; as clean labels, if the pooled ones would say nothing."""
    m0, m1 = pooled_levels([(noise.m0, noise.m1) for noise in noises], label_counts)
    if m1 >= m0:
        m0, m1 = CLEAN
    return NoiseLevels(m0, m1, audit_delta=max(noise.audit_delta for noise in noises))


def _refusal(refusals: dict[str, CalibrationError], sample: Sample) -> CalibrationError:
    """Give the first subgroup's cause, and name the others that were refused."""
    first_name, *other_names = refusals
    cause = refusals[first_name]
    message = f"In the subgroup {first_name!r}: {cause.message}"
    if other_names:
        message += f" So too for {other_names[:12]}."
    message += " Or merge small subgroups."
    if sample.design is not None and not sample.design.data.subgroups:
        message += f" The plan lacked the {named('subgroups')}: give them to {function('plan_audit')}."
    return cause.reworded(message)
