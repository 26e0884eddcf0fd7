"""Sizes that suit FFTs and merges."""


def fast_size(minimum: int) -> tuple[int, int]:
    """The first size from `minimum` on that is 1, 3 or 5 times 2^k, as that factor and k."""
    sizes = [(odd, (-(-minimum // odd) - 1).bit_length()) for odd in (1, 3, 5)]
    return min(sizes, key=lambda size: size[0] << size[1])
