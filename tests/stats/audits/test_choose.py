"""`choose_audit`: which labels to re-check, without a plan."""

import pytest

import np_lightning as npl


@pytest.mark.parametrize("rule", ["umbrella", "exact", "audited"])
@pytest.mark.parametrize("budget", [1, 90, 120])
def test_choose_audit_spends_the_budget(rule, budget):
    labels = ["b"] * 30 + ["a"] * 90
    chosen = npl.choose_audit(labels, budget, rule=rule, protected="b")
    assert len(set(chosen)) == budget
    with pytest.raises(ValueError, match="budget"):
        npl.choose_audit(labels, 121, rule=rule, protected="b")
