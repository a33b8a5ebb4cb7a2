"""The one reader, from users' arrays, frames and `DataSettings` to a `Sample` for each head.

It knows no alpha, delta or rule.
"""
