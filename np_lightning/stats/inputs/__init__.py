"""The one reader, from users' arrays, frames and settings to a `Spec` and its `Sample`s."""
