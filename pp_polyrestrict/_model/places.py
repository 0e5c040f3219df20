"""Where the entries of several cases' vectors lie in one vector for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, Indices, Sparse, csr, take


@dataclass(frozen=True, eq=False)
class Places:
    """`places[k]` are the entries of the whole that hold the vector of case k. Cases may share an entry."""

    flat: Indices  # those of all the cases, end to end
    counts: Indices  # how many each case has
    size: int  # of the whole

    @classmethod
    def interleave(cls, block_sizes: Sequence[Sequence[int]]) -> "Places":
        """For vectors that are made of blocks: the first block of every case, then the second of each, and so on."""
        sizes = np.array(block_sizes, int)
        in_whole = _offsets(sizes.T.ravel()).reshape(sizes.T.shape).T.ravel()
        in_cases = _offsets(sizes.ravel())
        flat = np.arange(sizes.sum()) + np.repeat(in_whole - in_cases, sizes.ravel())
        return cls(flat, sizes.sum(axis=1), len(flat))

    @classmethod
    def end_to_end(cls, counts: Sequence[int]) -> "Places":
        return cls.interleave([[count] for count in counts])

    @classmethod
    def of(cls, entries: Sequence[Indices], size: int) -> "Places":
        return cls(np.concatenate(entries), np.array([len(own) for own in entries]), size)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, case: int) -> Indices:
        first = self._first[case]
        return self.flat[first : first + self.counts[case]]

    @cached_property
    def _first(self) -> Indices:
        return _offsets(self.counts)

    @property
    def table(self) -> Indices:
        """The places as cases by entries, where all cases have equally many."""
        return self.flat.reshape(len(self), self.counts[0])

    @property
    def case(self) -> Indices:
        """The case of each entry of `flat`."""
        return np.repeat(np.arange(len(self)), self.counts)

    def join(self, vectors: Sequence[Array]) -> Array:
        """The whole, from each case's vector. A shared entry gets the first case's value."""
        values = np.concatenate(vectors)
        whole = np.empty(self.size, values.dtype)
        whole[self.flat[::-1]] = values[::-1]
        return whole

    def renumber(self, numbers: Sequence[Indices]) -> Indices:
        """For numbers that each case gives in its own vector, those in the whole, end to end."""
        first = np.repeat(self._first, [len(own) for own in numbers])
        return self.flat[first + np.concatenate(numbers)]

    def side_by_side(self, matrices: Sequence[Sparse], rows: "Places | None" = None) -> Sparse:
        """One matrix on the whole, from one on each case's vector. Their rows follow each other, or go to `rows`."""
        starts = np.append(0, np.concatenate([np.diff(matrix.indptr) for matrix in matrices]).cumsum())
        columns = self.renumber([matrix.indices for matrix in matrices])
        data = np.concatenate([matrix.data for matrix in matrices])
        whole = csr(data, columns, starts, (len(starts) - 1, self.size))
        return whole if rows is None else take(whole, rows.flat.argsort())


def _offsets(counts: Indices) -> Indices:
    """Where each run begins, if runs of these lengths follow each other."""
    return counts.cumsum() - counts
