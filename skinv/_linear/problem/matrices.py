"""The three forms of a matrix: dense, sparse, and an operator that only multiplies."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from skinv._core.arguments import check_fits_in_memory
from skinv._core.data.arrays import as_numbers, check_not_empty
from skinv._core.data.noise import Noise
from skinv._core.parallel import count_workers
from skinv._core.typing import Array
from skinv.operators import Convolution, Kronecker, dot_test

# With fewer entries, handing a product to a thread costs about as much as it saves.
_LEAST_ENTRIES_PER_THREAD = 200_000
# Random products for an estimate of a diagonal. They give each entry to about 50%.
N_PROBES = 8


def is_operator(value: Any) -> bool:
    """Whether this is a SciPy or PyLops LinearOperator."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


class Operator(LinearOperator):
    """A real operator made of two functions, which each take a flat vector."""

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
    ):
        super().__init__(np.dtype(float), shape)
        self._forward = forward
        self._backward = adjoint

    def _matvec(self, x: Array) -> Array:
        return self._forward(np.ravel(x))

    def _rmatvec(self, x: Array) -> Array:
        return self._backward(np.ravel(x))

    def _transpose(self) -> "Operator":
        return Operator(self.shape[::-1], self._backward, self._forward)

    _adjoint = _transpose


def read_operator(name: str, operator: Any, test: bool = True) -> Operator:
    """The user's operator, guarded: it may change its input, or reuse its output."""
    if np.dtype(operator.dtype).kind == "c":
        raise ValueError(
            f"Complex data not supported in {name}. Stack its real and imaginary parts."
        )
    check_not_empty(name, operator.shape)
    guarded = Operator(
        (int(operator.shape[0]), int(operator.shape[1])),
        lambda x: np.array(operator.matvec(x.copy()), dtype=float).ravel(),
        lambda x: np.array(operator.rmatvec(x.copy()), dtype=float).ravel(),
    )
    if test and type(operator) not in (Convolution, Kronecker):
        dot_test(guarded, 1e-3 if operator.dtype == np.float32 else None)
    return guarded


def read_sparse(name: str, matrix: Any) -> sparse.csr_array:
    """The user's sparse matrix as finite floats in canonical CSR form."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be 2-D; got a sparse array of shape {matrix.shape}.")
    check_not_empty(name, matrix.shape)
    rows = sparse.csr_array(matrix)
    rows = sparse.csr_array((as_numbers(name, rows.data), rows.indices, rows.indptr), rows.shape)
    if not rows.has_canonical_format:
        # SciPy sorts entries in place when it needs to, and these are the user's.
        rows = rows.copy()
        rows.sum_duplicates()
    if not np.isfinite(rows.data.sum()):
        row = np.searchsorted(rows.indptr, np.argmin(np.isfinite(rows.data)), "right") - 1
        raise ValueError(
            f"{name} contains NaN or inf, first in row {row}. Remove or mend that row."
        )
    return rows


def to_dense(matrix: Any, remedy: str = "Use a smaller problem.") -> Array:
    """An operator is multiplied by unit vectors, from whichever side needs fewer."""
    if isinstance(matrix, np.ndarray):
        return matrix
    check_fits_in_memory("A dense copy", matrix.shape, remedy)
    if sparse.issparse(matrix):
        return matrix.toarray()
    wide = matrix.shape[0] < matrix.shape[1]
    operator = matrix.T if wide else matrix
    count = operator.shape[1]
    columns = np.array([operator @ np.eye(1, count, index)[0] for index in range(count)])
    return columns if wide else columns.T


def _probe_entries(operator: Any, stride: int) -> sparse.csr_array | None:
    """An operator's entries, or None if columns that are `stride` apart share a row.

    One product sums every `stride`-th column, as in the method of Curtis, Powell and Reid for
    sparse Jacobians. A second weights them by their index, so the ratio tells an entry's column.
    """
    n_rows, n_columns = operator.shape
    n_probes = min(stride, n_columns)
    rows, columns, entries = [], [], []
    for offset in range(n_probes):
        probe = np.zeros(n_columns)
        probe[offset::stride] = 1
        total = operator @ probe
        weighted = operator @ (probe * (np.arange(n_columns) // stride))
        largest = np.abs(total).max()
        # Products by FFT leave rounding in place of zeros, so both tests have a tolerance.
        hit = np.flatnonzero(np.abs(total) > 1e-11 * largest)
        index = np.clip(np.rint(weighted[hit] / total[hit]), 0, (n_columns - 1 - offset) // stride)
        weighted[hit] -= index * total[hit]
        if np.abs(weighted).max() > 1e-9 * largest:
            return None
        check_fits_in_memory(
            "The operator's entries", (n_probes, hit.size), "Use a method that only multiplies."
        )
        rows.append(hit)
        columns.append(offset + stride * index.astype(int))
        entries.append(total[hit])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), places), (n_rows, n_columns))


def to_sparse(matrix: Any) -> sparse.csr_array:
    """For a local operator, such as a derivative or a blur, this takes few products."""
    if not is_operator(matrix):
        return sparse.csr_array(matrix)
    check = np.random.default_rng(0).standard_normal(matrix.shape[1])
    expected = matrix @ check
    stride = 7
    while True:
        found = _probe_entries(matrix, stride)
        if found is not None and (
            stride >= matrix.shape[1]
            or np.linalg.norm(found @ check - expected) <= 1e-8 * np.linalg.norm(expected)
        ):
            return found
        # The stride stays odd, so that it does not divide the even width of an image.
        stride = int(1.6 * stride) | 1


def row_block(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """Consecutive rows that share the matrix's memory."""
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    block = sparse.csr_array((rows.stop - rows.start, matrix.shape[1]))
    # The constructor would copy a small view of a large array.
    block.data = matrix.data[entries]
    block.indices = matrix.indices[entries]
    block.indptr = pointers - pointers[0]
    return block


def transposed(block: sparse.csr_array) -> sparse.csc_array:
    """`block.T`, sharing memory even where the block is a view."""
    transpose = sparse.csc_array(block.shape[::-1])
    transpose.data, transpose.indices, transpose.indptr = block.data, block.indices, block.indptr
    return transpose


def with_threads(matrix: Any, n_jobs: int | None) -> Any:
    """Split the products of a large sparse matrix over threads; SciPy releases the GIL in them."""
    workers = count_workers(n_jobs)
    if not sparse.issparse(matrix):
        return matrix
    workers = min(workers, matrix.nnz // _LEAST_ENTRIES_PER_THREAD)
    if workers < 2:
        return matrix
    cuts = np.searchsorted(matrix.indptr, np.arange(1, workers) * matrix.nnz / workers).tolist()
    parts = [slice(a, b) for a, b in zip([0, *cuts], [*cuts, matrix.shape[0]])]
    blocks = [row_block(matrix, part) for part in parts]
    transposes = [transposed(block) for block in blocks]
    # The pool's threads end when the operator is collected.
    pool = ThreadPoolExecutor(workers - 1)

    def each(product: Callable[[int], Array]) -> list[Array]:
        others = [pool.submit(product, index) for index in range(1, workers)]
        return [product(0), *(other.result() for other in others)]

    return Operator(
        matrix.shape,
        lambda x: np.concatenate(each(lambda index: blocks[index] @ x)),
        lambda y: np.sum(each(lambda index: transposes[index] @ y[parts[index]]), axis=0),
    )


def largest_square(matrix: Any) -> float:
    """The largest squared singular value, by power iteration: a little low, if anything."""
    transpose = matrix.T
    # The leading vector of a kernel is often near a constant, so the start includes one.
    vector = np.random.default_rng(0).standard_normal(matrix.shape[1]) + 1
    value = 0.0
    for _ in range(100):
        vector = transpose @ (matrix @ (vector / np.linalg.norm(vector)))
        last = value
        value = float(np.linalg.norm(vector))
        if value <= last * (1 + 1e-3):
            break
    return value


def whiten_kernel(kernel: Any, noise: Noise) -> Any:
    """The kernel of the kept data in units of their noise, in its own form where possible."""
    if noise.keep is None and noise.factor is None and not noise.is_correlated:
        return kernel
    if isinstance(kernel, np.ndarray):
        if noise.is_correlated:
            return noise.whiten(kernel.T).T
        rows = kernel if noise.keep is None else kernel[noise.keep]
        return rows if noise.factor is None else rows * noise.factor[..., None]
    if sparse.issparse(kernel) and not noise.is_correlated:
        rows = kernel if noise.keep is None else kernel[noise.keep]
        if noise.factor is None:
            return rows
        factor = np.repeat(np.broadcast_to(noise.factor, rows.shape[0]), np.diff(rows.indptr))
        return sparse.csr_array((rows.data * factor, rows.indices, rows.indptr), rows.shape)
    size = kernel.shape[0]
    transpose = kernel.T
    return Operator(
        (size if noise.keep is None else len(noise.keep), kernel.shape[1]),
        lambda x: noise.whiten(kernel @ x),
        lambda y: transpose @ noise.whiten_adjoint(y, size),
    )


def with_real_rows(matrix: Any) -> Any:
    """For real parameters: each complex row as two, its real part and its imaginary part."""
    rows, columns = matrix.shape
    if is_operator(matrix):
        return Operator(
            (2 * rows, columns),
            lambda x: np.array(matrix.matvec(x + 0j), dtype=complex).ravel().view(float),
            lambda y: np.array(matrix.rmatvec(y[::2] + 1j * y[1::2]).real).ravel(),
        )
    if not sparse.issparse(matrix):
        return np.stack([matrix.real, matrix.imag], axis=1).reshape(-1, columns)
    parts = sparse.csr_array(sparse.vstack([matrix.real, matrix.imag]), dtype=float)
    return parts[np.arange(2 * rows).reshape(2, -1).T.ravel()]


def column_squares(matrix: Any) -> Array:
    """The diagonal of A.T A. For an operator it is a guess from random products, and coarse."""
    if sparse.issparse(matrix):
        rows = sparse.csr_array(matrix)
        return np.bincount(rows.indices, rows.data**2, rows.shape[1])
    if not is_operator(matrix):
        return np.einsum("ij,ij->j", matrix, matrix)
    rng = np.random.default_rng(0)
    transpose = matrix.T
    return coarse_mean_square(
        transpose @ rng.choice([-1.0, 1.0], matrix.shape[0]) for _ in range(N_PROBES)
    )


def coarse_mean_square(probes: Iterable[Array]) -> Array:
    """The mean square of each entry over `N_PROBES` random probes, with chance scatter removed.

    Chance alone rarely takes such a mean below a twentieth or above five times its expectation.
    Entries within that range of the median are therefore set to the median.
    """
    squares = np.mean([probe**2 for probe in probes], axis=0)
    usual = np.median(squares[squares > 0]) if squares.any() else 0.0
    return np.where((squares > usual / 20) & (squares < 5 * usual), usual, squares)
