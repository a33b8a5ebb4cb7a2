"""The weighted rule and its parts. docs/weighted-rule.md has the method and its proof."""

from np_lightning.stats.rules.weighted.rule import RULE as RULE
