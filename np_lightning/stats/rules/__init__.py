"""The rules. Each name in `RULES` is a module here that defines `RULE`, an `interface.Rule`.

They work on scores that are low for the protected class, and know nothing of how the input was given.
"""

from np_lightning.stats.settings import RULES as RULES
