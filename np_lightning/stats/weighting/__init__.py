"""The parts of the weighted rule. docs/weighted-rule.md has the method and its proof."""
