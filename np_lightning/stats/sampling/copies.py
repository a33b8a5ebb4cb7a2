"""Find items that are copies of each other, as after oversampling."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_lightning.stats.maths.binomial import Ints

_FEWEST_DISTINCT, _STUDIED_ROWS, _STUDIED_COLUMNS = 50, 20_000, 256
_SHORTEST_TEXT, _FEWEST_REPEATS = 40, 15


def digest(content: bytes | memoryview) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:8], "little", signed=True)


def originals_of(keys: Sequence[int | None]) -> Ints:
    """For each item, the first one that has its key. One without a key is its own."""
    first: dict[int, int] = {}
    return np.array(
        [at if key is None else first.setdefault(key, at) for at, key in enumerate(keys)], dtype=np.int64
    )


def content_key(values: Any) -> int | None:
    """For one large input. Short texts and blank images coincide by nature, so they have no key."""
    if isinstance(values, str):
        return digest(values.encode(errors="backslashreplace")) if len(values) >= _SHORTEST_TEXT else None
    array = np.ascontiguousarray(values)
    is_blank = (
        not array.size
        or (array.ndim > 1 and not np.any(array != array[..., :1, :1]))
        or not np.any(array != array.flat[0])
    )
    return None if is_blank else digest(array.tobytes())


def copied_rows(table: Any, labels: NDArray | None = None) -> Ints:
    """For each row of an array, data frame, sparse matrix or list of texts, the first that it copies.

    With their `labels`, copies are seen in coarser tables too.
    """
    if hasattr(table, "tocsr"):
        return _copied_sparse_rows(table.tocsr(), labels)
    columns = _as_numbers(table)
    if columns is None:
        return originals_of([content_key(row) if isinstance(row, str) else None for row in table])
    first, originals = equal_rows(columns), np.arange(len(columns))
    distinct = np.flatnonzero(first == originals)
    if len(distinct) not in range(_FEWEST_DISTINCT, len(first)):
        return originals
    if not _repeat_like_traffic(first):
        originals = np.where(_cannot_coincide(columns, distinct, first), first, originals)
    for members in () if labels is None else _oversampled_classes(columns, first, labels):
        originals[members] = originals[members[equal_rows(columns[members])]]
    return originals


def _as_numbers(table: Any) -> NDArray | None:
    """A matrix whose cells are equal where the table's are.

    A long text counts as a finely measured number.
    """
    if hasattr(table, "iloc") and table.ndim == 2:
        series = [table.iloc[:, index] for index in range(table.shape[1])]
        return np.column_stack([_column_as_numbers(np.asarray(column)) for column in series])
    if isinstance(table, list | tuple) and len(table) and isinstance(table[0], str):
        return None
    try:
        array = np.asarray(table)
    except ValueError:  # of uneven lengths
        return None
    if array.ndim < 2 and array.dtype.kind in "OUST":
        return None
    array = array.reshape(len(array), -1)
    return array if array.dtype.kind in "biuf" else np.column_stack([_column_as_numbers(c) for c in array.T])


def _column_as_numbers(column: NDArray) -> NDArray:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    codes: dict[str, int] = {}
    texts = list(map(str, column.tolist()))
    keys = [content_key(text) for text in texts]
    return np.array(
        [
            codes.setdefault(t, len(codes)) if key is None else key / 2**40
            for t, key in zip(texts, keys, strict=True)
        ],
        dtype=float,
    )


def equal_rows(columns: NDArray) -> Ints:
    """For each row, the first that equals it."""
    keys = np.zeros(len(columns), dtype=np.uint64)
    halves = np.random.default_rng(0).integers(2**63, size=columns.shape[1], dtype=np.uint64)
    odd = halves * np.uint64(2) + np.uint64(1)
    step = max(1, 2**20 // max(columns.shape[1], 1))
    for start in range(0, len(columns), step):
        bits = (
            (columns[start : start + step].astype(np.float64) + 0.0).view(np.uint64)
            if columns.size
            else keys[:, None]
        )
        # Whole numbers differ only in their high bits, which a product alone would push out.
        mixed = (bits ^ (bits >> np.uint64(32))) * odd
        keys[start : start + step] = ((mixed ^ (mixed >> np.uint64(29))) * odd).sum(1)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return first[index]


def _repeat_like_traffic(first: Ints) -> bool:
    """Most rows once, some twice and a few very often, as in spam. Resampling favours none so strongly.

    Future items repeat in the same way, so counting each once would calibrate on another population.
    """
    sizes = np.unique(first, return_counts=True)[1]
    repeated = np.sort(sizes[sizes > 1])
    if not 3 <= len(repeated) < len(sizes) / 3:
        return False
    # One or two very common rows are defaults, such as empty records, and make no tail.
    has_tail = repeated[-1] >= 12 and repeated[-3] >= 8 and np.mean(repeated >= 5) > 0.02
    return bool(has_tail and np.mean(repeated == 2) > 0.4)


def _cannot_coincide(columns: NDArray, distinct: Ints, first: Ints) -> NDArray[np.bool_]:
    """Which rows are too particular to occur twice by nature."""
    if columns.shape[1] >= 4 and _repeat_more_than_by_nature(columns, distinct, first):
        return np.any(columns != columns[:, :1], axis=1)  # a row such as all zeros is a default, not a copy
    is_rare = np.bincount(first)[first] < 0.05 * len(first)
    return is_rare & _have_a_measured_value(columns, distinct)


def _repeat_more_than_by_nature(columns: NDArray, distinct: Ints, first: Ints) -> bool:
    """Rows that coincide by nature come with many more that nearly do: that agree in half of the columns."""
    is_repeated = np.bincount(first) > 1
    studied, halves = _compare_halves(columns, distinct)
    own = is_repeated[studied]
    near = min(np.mean(np.bincount(half)[half[own]] > 1) for half, _ in halves) if own.any() else 1
    is_frequent = np.count_nonzero(is_repeated) > 50 * _natural_pairs(halves, len(first))
    return bool(is_frequent and near < 0.35 and len(distinct) > 0.1 * len(first))


def _compare_halves(columns: NDArray, distinct: Ints) -> tuple[Ints, list[list[Ints]]]:
    """Some of the `distinct` rows; and for a few ways to halve their columns, `equal_rows` of each half."""
    rng, width = np.random.default_rng(0), columns.shape[1]
    if len(distinct) > _STUDIED_ROWS:
        distinct = np.sort(rng.choice(distinct, _STUDIED_ROWS, replace=False))
    rows, orders = (
        columns[distinct],
        [rng.permutation(width) for _ in range(4 if width > _STUDIED_COLUMNS else 8)],
    )
    return distinct, [[equal_rows(rows[:, half]) for half in np.array_split(order, 2)] for order in orders]


def _natural_pairs(halves: list[list[Ints]], n_rows: int) -> float:
    """How many of the pairs among `n_rows` would be equal, if the halves of a row were independent."""
    pairs = len(halves[0][0]) ** 2 / 2
    return max(math.prod((_equal_pairs(half) + 1) / pairs for half in own) for own in halves) * n_rows**2 / 2


def _oversampled_classes(columns: NDArray, first: Ints, labels: NDArray) -> Iterator[Ints]:
    """The rows of each class in which many repeat, far more than by nature, and never under another label."""
    label = equal_rows(np.column_stack([_column_as_numbers(own) for own in labels.reshape(len(first), -1).T]))
    is_mixed = np.bincount(first, label != label[first], len(first)) > 0
    repeats = np.bincount(label, first != np.arange(len(first)))
    for code in np.flatnonzero(repeats > _FEWEST_REPEATS) if columns.shape[1] > 1 else ():
        members = np.flatnonzero(label == code)
        kinds, sizes = np.unique(first[members], return_counts=True)
        repeated = kinds[sizes > 1]
        if len(repeated) < max(_FEWEST_REPEATS, 0.1 * len(kinds)) or is_mixed[repeated].mean() > 0.25:
            continue
        if _repeat_like_traffic(first[members]):
            continue
        # A few rows that occur very often are defaults, and count no more than the others.
        surplus = np.minimum(sizes - 1, np.median(sizes[sizes > 1])).sum()
        if surplus > 10 * _natural_pairs(_compare_halves(columns, kinds)[1], len(members)):
            yield members


def _have_a_measured_value(columns: NDArray, distinct: Ints) -> NDArray[np.bool_]:
    """Which rows have a value of their own, in a column that is measured finely."""
    found = np.zeros(len(columns), dtype=bool)
    for column in columns.T[:_STUDIED_COLUMNS]:
        values, counts = np.unique(column[distinct], return_counts=True)
        gaps = np.diff(values[np.isfinite(values)].astype(np.float64))
        is_varied = len(gaps) >= _FEWEST_DISTINCT and np.mean(counts == 1) > 0.95
        # Values on a grid have a smallest gap that many share. Measured ones do not.
        if is_varied and np.mean(gaps < 1.5 * gaps.min()) < 0.03:
            found |= np.isin(column, values[counts == 1]) & (column != 0)
    return found


def _equal_pairs(first: Ints) -> int:
    sizes = np.bincount(first)
    return int(sizes @ (sizes - 1)) // 2


def _copied_sparse_rows(matrix: Any, labels: NDArray | None) -> Ints:
    """Rows with few entries, such as short texts' words, coincide by nature."""
    if matrix.shape[1] <= _STUDIED_COLUMNS and matrix.shape[0] * matrix.shape[1] < 10**8:
        return copied_rows(matrix.toarray(), labels)
    matrix, keys = matrix.sorted_indices(), []
    for start, end in zip(matrix.indptr, matrix.indptr[1:], strict=False):
        entries = matrix.indices[start:end].tobytes() + matrix.data[start:end].tobytes()
        keys.append(digest(entries) if end - start >= 12 else None)
    return originals_of(keys)
