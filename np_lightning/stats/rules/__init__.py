"""The rules. Each name below is a module of this package that defines `RULE`, an `interface.Rule`.

They are listed rather than imported, so that the command line can offer them without loading NumPy.
"""

RULES = ("umbrella", "original", "exact", "audited", "weighted")
