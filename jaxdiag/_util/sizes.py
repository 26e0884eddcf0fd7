"""Sizes that suit FFTs and merges."""


def fast_size(minimum: int, factors: tuple[int, ...] = (1, 3, 5)) -> tuple[int, int]:
    """The first size from `minimum` on that is one of `factors` times 2^k, as that factor and k."""
    sizes = [(odd, (-(-minimum // odd) - 1).bit_length()) for odd in factors]
    return min(sizes, key=lambda size: size[0] << size[1])
