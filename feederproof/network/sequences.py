"""Between phase matrices and symmetrical components."""

import numpy as np

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))


def phase_matrix(positive: complex, zero: complex, negative: complex | None = None) -> np.ndarray:
    """The 3 by 3 matrix with these sequence values. The negative is the positive by default."""
    matrix = positive * np.eye(3, dtype=complex) + (zero - positive) / 3
    if negative is not None:
        matrix += (negative - positive) * np.outer(ROTATION.conj(), ROTATION) / 3
    return matrix


def sequence_impedances(matrix: np.ndarray) -> tuple[complex, complex, complex]:
    """The positive, negative and zero sequence of a matrix, as if its phases were transposed."""
    size = len(matrix)
    zero = complex(matrix.sum() / size)
    if size == 3:
        forward, backward = ROTATION, ROTATION.conj()
        return backward @ matrix @ forward / 3, forward @ matrix @ backward / 3, zero
    positive = complex((matrix.trace() - zero) / (size - 1)) if size > 1 else zero
    return positive, positive, zero
