# Adding the components that stand out of the noise, and dropping those that do not.

cdef enum:
    FIRST_PROBES = 6

cdef enum Stage:
    STREAMING  # drops nothing
    MOVING
    SETTLED  # steps at these ranks have little left to gain
    FINAL  # looks harder, and keeps less

ctypedef struct Revision:
    Pair *kept  # NULL if the ranks are right
    Pair *added  # as large as a step of length 1 would make them
    double cost  # a generous guess at what the dropping adds to the loss


cdef class RankSearch(NoisyGradient):
    """Follows the top singular vectors of the gradient by block power steps: no full t-SVD."""

    cdef readonly Py_ssize_t bound
    cdef public bint frozen  # leave the ranks as they are
    cdef bint seeks_elbow
    cdef double m, resolution, level
    cdef double stiffness
    cdef double entry_edge  # under a mask, a further edge that a component must pass
    cdef int[:, ::1] drops  # by slice and rank
    cdef uint64_t seed
    cdef Spectra held  # the probes, from one review to the next
    cdef Spectrum *probes
    cdef Spectrum *left_gradient  # G R at the point, once a review has needed it

    @cython.final
    cdef void clear_drops(self) noexcept nogil:
        self.drops[:, :] = 0
        self.frozen = False

    @cython.final
    cdef inline double threshold(self, Py_ssize_t index, double margins) noexcept nogil:
        return max(self.edges[index], self.entry_edge) * (1 + margins * self.margins[index])

    @cython.final
    cdef int review(self, Pair *a, Stage stage, Revision *revision) except -1 nogil:
        revision[0] = Revision(NULL, NULL, 0)
        if self.frozen:
            return 0
        cdef Pair *parts = self.components(a)
        cdef double cutoff = self.resolution * self.largest_value(parts), edge = 0
        cdef Py_ssize_t index
        for index in range(self.slices):
            edge = max(edge, self.edges[index])
        if edge < self.rules.new_level * self.level:
            self.level = edge
            self.clear_drops()
        if stage != STREAMING and self.largest(a.ranks):
            if self.seeks_elbow:
                self.bound_if_nearly_low_rank(parts)
            revision.cost = self.drop_weak(a, parts, stage, cutoff)
        cdef Pair *kept = self.balanced(parts)
        # An uneven operator colours the gradient, and under a mask an unfinished fit's error
        # passes for components that never leave.
        cdef bint must_wait = self.stiffness > 1 or (self.entry_edge > 0 and self.largest(a.ranks))
        cdef bint has_room = False
        for index in range(self.slices):
            has_room |= a.ranks[index] < self.bound
        if has_room and (stage >= SETTLED or not must_wait):
            revision.added = self.additions(parts, kept, stage, 2 * cutoff)
        if revision.added != NULL or not self.same_ranks(kept, a):
            revision.kept = kept
        return 0

    @cython.final
    cdef double drop_weak(self, Pair *a, Pair *parts, Stage stage, double cutoff) except -1 nogil:
        """Sets their values to zero, and returns the cost."""
        cdef Py_ssize_t index, column, left, width = parts.left.width
        if self.left_gradient == NULL:
            self.left_gradient = self.times(PLAIN, a.right)
        # V diag(values) = R L^H U, so the product that the step needs serves here too.
        cdef double *slopes = self.column_products(
            self.product(ADJOINT_A, self.left_gradient, parts.left),
            self.product(ADJOINT_A, a.left, parts.left),
        )
        # Until settled, the others have not adjusted to a component.
        cdef double curvature = self.stiffness * (self.curvature if stage >= SETTLED else 1)
        cdef double value, slope, cost = 0
        cdef bint stands_out
        for index in range(self.slices):
            left = parts.ranks[index]
            for column in range(parts.ranks[index]):
                value, slope = parts.values[index * width + column], slopes[index * width + column]
                slope = slope / value if value > cutoff else 0
                if column >= self.bound:
                    stands_out = False
                elif self.drops[index, column + 1] >= self.rules.drops_to_stay:
                    stands_out = value > self.rules.withered * self.edges[index]
                else:  # by the gradient along it, were it not there
                    stands_out = curvature * value - slope > self.threshold(
                        index, 1 if stage == FINAL else 0.25
                    )
                if not (stands_out and value > cutoff):
                    cost += self.tubes.weight(index) * value * (value + fabs(slope))
                    parts.values[index * width + column] = 0
                    left -= 1
            if left < parts.ranks[index]:
                self.drops[index, min(parts.ranks[index], self.drops.shape[1] - 1)] += 1
        return cost

    @cython.final
    cdef int bound_if_nearly_low_rank(self, Pair *parts) except -1 nogil:
        """A search that passes half of the full rank is cut where its values fall away."""
        cdef Py_ssize_t at, width = parts.left.width
        cdef Py_ssize_t half = max(
            min(parts.left.rows, parts.right.rows) // 2, self.rules.always_low_rank
        )
        cdef double *values = self.numbers(width)
        for at in range(self.slices * width):
            values[at % width] = max(values[at % width], parts.values[at])
        if width <= half or not values[half] > 0:
            return 0
        # An elbow drops further than the whole tail after it; a mean alone does not make one.
        for at in range(half, 0, -1):
            if values[at - 1] / values[at] >= max(self.rules.elbow, values[at] / values[half]):
                self.bound = at
                return 0
        if values[half] < self.rules.negligible * values[0]:
            self.bound = half
        return 0

    @cython.final
    cdef Pair *additions(
        self, Pair *basis, Pair *kept, Stage stage, double cutoff
    ) except? NULL nogil:
        """The largest candidates, while the rank bound and the measurements allow."""
        cdef Pair *found = self.candidates(basis, stage, cutoff)
        cdef Py_ssize_t index, best, rank, width = found.left.width
        cdef Py_ssize_t full = min(basis.left.rows, basis.right.rows)
        cdef int64_t *taken = self.no_ranks()
        cdef double *sizes = self.numbers(self.slices * width)
        cdef double value, top, budget = self.m - self.dof(kept)
        while True:
            best, top = -1, cutoff
            for index in range(self.slices):
                rank = kept.ranks[index] + taken[index] + 1
                if (
                    taken[index] < (1 if self.stiffness > 1 else width)
                    and taken[index] < full - basis.ranks[index]
                    and rank <= self.bound
                    and self.drops[index, rank] < self.rules.drops_to_ban
                ):
                    value = found.values[index * width + taken[index]]
                    if value > max(top, self.threshold(index, 1)):
                        best, top = index, value
            if best < 0:
                break
            rank = kept.ranks[best] + taken[best]
            budget -= self.slice_dof(kept, best, rank + 1)
            budget += self.slice_dof(kept, best, rank)
            if budget < 0:
                break
            sizes[best * width + taken[best]] = sqrt(top * top - self.edges[best] ** 2)
            taken[best] += 1
        if not self.largest(taken):
            return NULL
        found.values, self.probes = sizes, NULL
        found = self.balanced(found)
        return found if self.largest(found.ranks) else NULL

    @cython.final
    cdef inline double uniform(self) noexcept nogil:
        """From -1 to 1."""
        self.seed = self.seed * 6364136223846793005ULL + 1442695040888963407ULL  # Knuth's
        return <int64_t>self.seed / 2.0 ** 63

    @cython.final
    cdef Spectrum *first_block(self, Py_ssize_t rows, Py_ssize_t width) except NULL nogil:
        """Random, or the last probes with a little of that, since some may be zero."""
        cdef Spectrum *block = self.new(rows, width, False)
        cdef Py_ssize_t at
        cdef bint is_warm = self.probes != NULL and self.probes.width == width
        cdef double size = 1e-4 / sqrt(<double>rows) if is_warm else 1
        for at in range(self.size(block)):
            block.data[at] = size * self.uniform() + (self.probes.data[at] if is_warm else 0)
        return block

    @cython.final
    cdef Pair *candidates(self, Pair *basis, Stage stage, double cutoff) except NULL nogil:
        """The top components of -G outside the basis; enough of them to get below the threshold."""
        cdef Py_ssize_t index, n1 = basis.left.rows, n2 = basis.right.rows, lowest = self.bound
        for index in range(self.slices):
            lowest = min(lowest, basis.ranks[index])
        cdef Py_ssize_t widest = min(n1, n2, self.bound - lowest + 2)
        cdef Py_ssize_t width = min(FIRST_PROBES, widest)
        cdef Spectrum *block
        cdef Pair *found
        cdef bint is_enough = False
        cdef int sweeps
        while not is_enough:
            sweeps = 1 + <int>ceil(log2(<double>max(n1, n2) / width))
            if self.probes != NULL and self.probes.width >= width:
                width, sweeps = self.probes.width, sweeps if stage == FINAL else min(sweeps, 2)
            block = self.first_block(n2, width)
            self.remove_span(basis.right, block)
            if basis.left == basis.right:  # its sweeps do about twice as much
                found = self.top_psd(basis, block, max(1, (sweeps + (stage == FINAL)) // 2))
            else:
                found = self.top_general(basis, block, sweeps)
            self.probes = NULL
            release(&self.held.stack, NULL)
            self.probes = self.held.copy(found.right)
            is_enough = True
            for index in range(self.slices if width < widest else 0):
                is_enough &= not found.values[(index + 1) * width - 1] > max(
                    self.threshold(index, 1), cutoff
                )
            width = min(2 * width, widest)
        return found
