"""Which derivatives make up a curl, for formulas and grids alike."""

Pairs = list[tuple[int, int]]


def curl_components(dim: int) -> tuple[tuple[int, ...], Pairs]:
    """The curl's shape, and `(i, j)` for each of its components `∂ᵢvⱼ − ∂ⱼvᵢ`."""
    if dim < 2:
        raise ValueError(f"A curl needs at least two dimensions, not {dim}.")
    if dim == 2:
        return (), [(0, 1)]
    if dim == 3:
        return (3,), [(1, 2), (2, 0), (0, 1)]
    return (dim, dim), [(i, j) for i in range(dim) for j in range(dim)]
