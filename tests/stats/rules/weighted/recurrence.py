"""The exact value of Gaffke's K, to check the fast one against."""


def exact_k(z, bound):
    """K by its recurrence over the positive and the negative coefficients."""
    positive = [bound, *(value for value in z if value > 0)]
    table = [0.0] + [1.0] * len(positive)
    for q in (-value for value in z if value < 0):
        for k, p in enumerate(positive, 1):
            table[k] = (p * table[k] + q * table[k - 1]) / (p + q)
    return table[-1]
