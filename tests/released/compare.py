"""How a release is compared with today's code: things may be added, but nothing may change or go."""

from importlib.metadata import version

import pytest
from packaging.version import Version

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def made_with(package, release):
    """Other libraries read their own older files, but not their newer ones."""
    return pytest.mark.skipif(
        Version(version(package)) < Version(release), reason=f"needs {package} {release}"
    )


def pickle_cases(names):
    """An estimator's pickle holds scikit-learn's objects, of the version that was current at the release."""
    marks = [
        made_with("scikit-learn", "1.9"),
        pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    ]
    return [pytest.param(name, marks=marks if name.split("-")[0] == "estimator" else ()) for name in names]


def assert_names_kept(names, today):
    gone = [name for name in names if name not in today]
    assert not gone, gone
    for name, released in names.items():
        if released is None:
            continue
        # An argument that was required may have got a default.
        required = {own for own, _, default in released if default is None}
        now = [[own, kind, None if own in required else default] for own, kind, default in today[name]]
        by_position = [parameter for parameter in released if parameter[1] in POSITIONAL]
        assert now[: len(by_position)] == by_position, name
        assert all(parameter in now for parameter in released), name
        added = [parameter for parameter in now if parameter not in released]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def assert_flags_kept(released, today):
    # A flag that was required may have become optional.
    changed = {
        flag: today.get(flag)
        for flag, own in released.items()
        if today.get(flag) not in (own, [own[0], False])
    }
    assert not changed, changed
    commands = {flag.split()[0] for flag in released}
    added = [flag for flag in today if flag not in released and flag.split()[0] in commands]
    assert not [flag for flag in added if today[flag][1]], "a new flag is required"


def assert_same(released, today, tolerance=1e-9, where="result"):
    """For nested plain data. Only floats have the tolerance."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in today, f"{where} has lost {key!r}"
            assert_same(value, today[key], tolerance, f"{where}[{key!r}]")
    elif isinstance(released, list):
        assert len(today) == len(released), f"{where} had {len(released)} entries, and has {len(today)}"
        for at, value in enumerate(released):
            assert_same(value, today[at], tolerance, f"{where}[{at}]")
    else:
        close = isinstance(released, float)
        wanted = pytest.approx(released, rel=tolerance, abs=tolerance, nan_ok=True) if close else released
        assert today == wanted, f"{where} was {released!r}, and is {today!r}"
