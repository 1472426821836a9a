"""Small matrices, compiled: NumPy spends far longer on the call than on the arithmetic."""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.compiled import compiled

ROOT_SLACK = 1e-12  # On the diagonal, so that rounding cannot make a Cholesky factor fail.


@compiled
def root(matrix: Floats) -> Floats:
    """The lower Cholesky factor. Its diagonal has a NaN or a 0 if there is none."""
    lower = np.zeros(matrix.shape)
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column] * (1 + ROOT_SLACK if row == column else 1.0)
            for k in range(column):
                rest -= lower[row, k] * lower[column, k]
            lower[row, column] = np.sqrt(rest) if row == column else rest / lower[column, column]
    return lower


@compiled
def inverse_root(matrix: Floats) -> Floats:
    """The lower triangular B whose B' B is the matrix's inverse."""
    lower, factor = root(matrix), np.zeros(matrix.shape)
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = 1.0 if row == column else 0.0
            for k in range(column, row):
                rest -= lower[row, k] * factor[k, column]
            factor[row, column] = rest / lower[row, row]
    return factor
