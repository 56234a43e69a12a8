# A whole iteration of the default solver, from a gradient to the next tensor to evaluate.
#
# priors/low_rank/descent.py drives it, and reference.iteration is its twin.

cdef enum:
    LONGEST_REVIEW_GAP = 4
    REBALANCE_EVERY = 40

cdef enum Reason:
    GOES_ON
    EXACT
    NOISE
    TOLERANCE

cdef double EXACT_RESIDUAL = 1e-10
cdef double SETTLED_GAIN = 0.1  # of the squared residual: what the last step gained
# The steps after the last may change the squared error by the first share of its floor, and the
# squared residual by the second.
cdef double EXCESS_ERROR = 0.025, EXCESS_RESIDUAL = 0.003


cdef inline double ratio(double size, double reference) noexcept nogil:
    return size / reference if reference else INFINITY if size else 0


@cython.final
cdef class Iteration(RankSearch):
    """`observe` a fit, then `plan`; evaluate the `trial`; then `accept` or `shorten` it."""

    cdef readonly object tensor  # the trial's, unless the gradient is sparse
    cdef readonly double fall  # of the squared residual, as predicted
    cdef readonly double change  # from the point to the trial, relative
    cdef readonly Py_ssize_t unknowns  # of the trial
    cdef readonly bint is_revised, has_stepped
    cdef public double edge_share
    cdef QuasiNewton stepper
    cdef FactorAlgebra kept  # holds the point
    cdef Pair *point
    cdef Pair *trial_point
    cdef Pair *added  # components that join the point in step with the move
    cdef Reason stop
    cdef double tol  # negative if there is none
    cdef double rounding
    cdef double scale  # the step length learnt so far
    cdef double share  # of the planned move that is left
    cdef double last_fall, length, moved, ceiling, penalty
    cdef double value, energy, spread  # see Misfit
    cdef double block_rows
    cdef Py_ssize_t count, next_review, review_gap
    cdef bint has_mask, may_review
    cdef const char *given
    cdef char *expanded
    cdef object given_array

    def __init__(
        self, TubeKernel tubes, start, double m, rank, tol, double epsilon, seed, has_mask, screen
    ):
        """`epsilon` is the operator's. With a `screen`, ranks change only once steps die out."""
        if not tubes.is_double:
            raise ValueError("a kernel got float32 tubes; expected float64")
        Spectra.__init__(self, tubes)
        self.stepper, self.kept = QuasiNewton(tubes), FactorAlgebra(tubes)
        self.held = Spectra(tubes)
        self.m, self.seed, self.has_mask, self.screen = m, seed, has_mask, screen
        self.bound = rank or min(start.left.shape[1], start.right.shape[1])
        self.seeks_elbow, self.tol = rank is None, -1 if tol is None else tol
        self.drops = np.zeros((self.slices, self.bound + 1), np.intc)
        # Components below this share of the largest are rounding error.
        self.resolution, self.rounding = max(1e-9, 16 * epsilon), 4 * epsilon
        self.level = self.last_fall = INFINITY
        self.scale = self.edge_share = self.review_gap = 1
        self.move_to(start)

    def move_to(self, factors):
        self.forget_trial()
        self.hold(self.from_factors(factors))
        self.stepper.point, self.tensor = NULL, None

    def look_again(self):
        self.stepper.point, self.next_review = NULL, 0
        self.clear_drops()

    cdef void forget_trial(self) noexcept nogil:
        self.trial_point = self.added = NULL
        release(&self.stack, NULL)

    cdef int hold(self, Pair *a) except -1 nogil:
        release(&self.kept.stack, NULL)
        self.point = self.kept.copy_pair(a)
        self.length = self.norm(a)
        return 0

    cdef take_gradient(self, gradient):
        cdef Py_ssize_t n1 = self.point.left.rows, n2 = self.point.right.rows
        self.given_array = self.tensor = None
        self.given = self.expanded = NULL
        if not isinstance(gradient, np.ndarray):
            self.gradient_energy = gradient.energy()
            return
        self.given_array = np.ascontiguousarray(gradient, np.float64)
        self.tensor = self.tubes.empty(n1, n2, self.tubes.n)
        self.given = self.tubes.data(self.given_array, n1, n2)
        self.expanded = self.tubes.data(self.tensor, n1, n2)

    def observe(self, fit):
        """That of the point."""
        self.fit, self.block_rows, misfit = fit, 0, fit.misfit
        self.value, self.energy, self.spread = misfit.value, misfit.energy, misfit.spread
        self.take_gradient(fit.gradient)

    def observe_block(self, gradient, double energy, double rows, bint may_review):
        """That of a distance to a tensor, as noisy as so many rows with this residual make it."""
        self.energy, self.block_rows, self.may_review = energy, rows, may_review
        self.take_gradient(gradient)

    cdef int plan(self, int lane) except -1 nogil:
        self.lane = self.stepper.lane = lane
        self.forget_trial()
        self.gradient = NULL
        if self.given != NULL:
            self.gradient = self.new(self.point.left.rows, self.point.right.rows, False)
            self.tubes.transform(
                True, self.given, <char *>self.gradient.data,
                self.gradient.rows * self.gradient.width, lane,
            )
            if self.point.left == self.point.right:
                self.make_hermitian(self.gradient)
            self.gradient_energy = self.inner(self.gradient, self.gradient)
        self.stiffness, self.stop = stiffness_of(self.scale), GOES_ON
        if self.block_rows:
            self.plan_from_block()
        else:
            self.plan_from_all_rows()
        self.lane = self.stepper.lane = ALL_LANES
        return 0

    cdef int plan_from_all_rows(self) except -1 nogil:
        cdef Revision revision = Revision(NULL, NULL, 0)
        cdef bint is_settled = self.last_fall * self.stiffness <= SETTLED_GAIN * self.energy
        self.find_edges(self.point, self.spread, self.m, self.edge_share)
        if self.count >= self.next_review and self.screen is None:
            self.review_under_mask(SETTLED if is_settled else MOVING, &revision)
            # Reviews thin out while they change nothing.
            self.review_gap = min(2 * self.review_gap, LONGEST_REVIEW_GAP)
            if revision.kept != NULL:
                self.review_gap = 1
            self.next_review = self.count + self.review_gap
        self.move(revision)
        if revision.kept == NULL:
            self.stop = self.reason_to_stop()
        if self.stop != GOES_ON:
            self.review_under_mask(FINAL, &revision)
            if revision.kept != NULL:
                self.stop = GOES_ON
                self.move(revision)
        return self.expand() if self.stop == GOES_ON else 0

    cdef int plan_from_block(self) except -1 nogil:
        cdef Revision revision = Revision(NULL, NULL, 0)
        cdef double rows = self.block_rows, unknowns = self.freedom(self.point)
        self.find_edges(self.point, self.energy, rows, 1)
        if self.may_review:
            self.review(self.point, STREAMING, &revision)
        self.is_revised, self.added = revision.kept != NULL, revision.added
        self.has_stepped = self.is_revised or unknowns > 0
        if not self.has_stepped:
            return 0
        self.stepper.restart(revision.kept if self.is_revised else self.point, 1)
        self.curvature = 1
        self.set_ridge()
        self.advance()
        self.form_trial()
        self.hold(self.trial_point)
        self.stepper.point = NULL
        return self.expand()

    cdef double mask_edge(self) except? -1 with gil:
        return self.fit.entry_edge

    cdef int review_under_mask(self, Stage stage, Revision *revision) except -1 nogil:
        self.entry_edge = self.edge_share * self.mask_edge() if self.has_mask else 0
        return self.review(self.point, stage, revision)

    cdef double *column_sizes(self) except NULL nogil:
        """(|l_j|^2 + |r_j|^2) / 2 by slice: the singular values, if balanced."""
        cdef Pair *a = self.stepper.point
        cdef double *left = self.column_products(a.left, a.left)
        cdef double *right = left if a.left == a.right else self.column_products(a.right, a.right)
        cdef Py_ssize_t at
        for at in range(self.slices * a.left.width):
            left[at] = (left[at] + right[at]) / 2
        return left

    cdef double *set_ridge(self) except NULL nogil:
        """Returns the columns' sizes."""
        cdef double *sizes = self.column_sizes()
        cdef Py_ssize_t at, width = self.stepper.point.left.width
        for at in range(self.slices * width):
            self.stepper.ridge[at] = self.ridge_for(at // width, sizes[at])
        return sizes

    cdef double ridge_penalty(self, double *sizes) noexcept nogil:
        cdef Py_ssize_t at, width = self.stepper.point.left.width
        cdef double total = 0
        for at in range(self.slices * width):
            total += self.tubes.weight(at // width) * self.stepper.ridge[at] * sizes[at]
        return total

    cdef double advance(self) except? -1 nogil:
        """Returns by how much the model predicts the squared residual to fall."""
        cdef Pair *a = self.stepper.point
        cdef Spectrum *left = self.times(PLAIN, a.right)
        cdef Spectrum *right = left if a.left == a.right else self.times(ADJOINT_A, a.left)
        self.share = 1
        return -self.stepper.advance(
            self.pair(left, right, a.ranks), stiffness_of(self.stepper.scale)
        )

    cdef int move(self, Revision revision) except -1 nogil:
        cdef Pair *base = self.point if revision.kept == NULL else revision.kept
        self.is_revised, self.added = revision.kept != NULL, revision.added
        if self.stepper.point == NULL or self.is_revised:
            self.stepper.restart(base, min(self.scale, 1 / (1 + self.freedom(base) / self.m)))
        cdef double *sizes = self.set_ridge()
        # The last term is how far the loss's value can be trusted.
        self.ceiling = self.value + self.ridge_penalty(sizes) + revision.cost + (
            self.rounding * (sqrt(self.energy) + self.rounding) + 1e-14 * self.value
        )
        self.fall = self.advance()
        return self.form_trial()

    cdef int form_trial(self) except -1 nogil:
        cdef Pair *a = self.stepper.point
        self.penalty = self.ridge_penalty(self.column_sizes())
        if self.added == NULL:
            self.trial_point = self.copy_pair(a)
        else:
            self.trial_point = self.joined(a, self.added, sqrt(self.stepper.scale * self.share))
        self.unknowns = <Py_ssize_t>self.freedom(self.trial_point)
        if not self.block_rows:
            self.moved = self.distance(self.point, self.trial_point)
            self.change = ratio(self.moved, self.length)
        return 0

    cdef int expand(self) except -1 nogil:
        cdef Pair *a = self.trial_point
        if self.expanded != NULL:  # the gradient has served
            self.multiply(ADJOINT_B, 1, a.left, a.right, 0, self.gradient)
            self.tubes.transform(
                False, self.expanded, <char *>self.gradient.data, a.left.rows * a.right.rows,
                self.lane,
            )
        return 0

    cdef bint fits_exactly(self) noexcept nogil:
        return sqrt(self.energy) <= max(EXACT_RESIDUAL, self.rounding) * self.length

    cdef Reason reason_to_stop(self) noexcept nogil:
        if self.tol >= 0:
            return TOLERANCE if self.tol and self.change <= self.tol else GOES_ON
        if self.fits_exactly():
            return EXACT
        cdef double share = self.unknowns / max(1, self.m - self.unknowns)
        cdef double rate = max(min(0.95, ratio(self.fall, self.last_fall)), min(2 * share, 0.7))
        # Under an uneven operator a step sees little of what its weak directions still hold.
        cdef double to_come = self.fall * rate / (1 - rate) * self.stiffness ** 2
        cdef double negligible = min(EXCESS_ERROR * share, EXCESS_RESIDUAL) * self.energy
        return NOISE if to_come <= negligible else GOES_ON

    @property
    def reason(self):
        """Why the planned step is the last, or None."""
        return (None, "exact", "noise", "tol")[<int>self.stop]

    @property
    def is_exact(self):
        return self.fits_exactly()

    def trial(self):
        """Its left and right spectra, and its ranks."""
        if self.trial_point == NULL:
            raise RuntimeError("no step has been planned")
        return self.to_arrays(self.trial_point)

    def does_harm(self, double value):
        """Given the loss at the trial."""
        return not value + self.penalty <= self.ceiling

    def shorten(self, double value):
        """To the parabola's minimum, or further if that is far off."""
        cdef double excess = value + self.penalty - self.ceiling, share = 0.01
        if isfinite(excess):
            share = max(
                0.1 * min(1, sqrt(self.energy / excess)), self.fall / 2 / (excess + self.fall)
            )
        self.share *= min(0.5, share)
        self.stepper.rescale_move(min(0.5, share))
        self.form_trial()
        if self.tensor is not None:
            self.take_gradient(self.given_array)  # a new tensor: a reader may hold the last one
            self.expand()

    def accept(self, double response):
        """After a revision, `response` is the squared change of the residual."""
        self.last_fall = INFINITY if self.is_revised else self.fall
        if not self.is_revised:
            self.scale = self.stepper.scale * self.share
        elif self.moved and response:  # one over the curvature, which L-BFGS cannot learn here
            self.scale = self.moved * self.moved / response
        self.count += 1
        if self.is_revised or self.count % REBALANCE_EVERY == 0:
            self.stepper.point = NULL
        if self.count % REBALANCE_EVERY == 0:
            # Columns drift towards each other, while the ridge takes them for singular vectors.
            self.trial_point = self.balanced(self.components(self.trial_point))
        self.hold(self.trial_point)
        self.fit = self.given_array = None
        self.forget_trial()

    def stay(self):
        """No step along the direction lowers the loss. Returns why to stop, or None."""
        self.stepper.point = NULL  # under tol=0 the run goes on, from a fresh direction
        self.count += 1
        if self.tol == 0:
            return None
        if sqrt(self.energy) <= 25 * self.rounding:
            return "exact"
        return "noise" if self.fall <= EXCESS_RESIDUAL * self.energy else "stalled"


def plan(list iterations):
    """Plan each one's step. Small ones take a thread each, and large ones all threads in turn."""
    cdef Iteration first = iterations[0]
    cdef Py_ssize_t at, count = len(iterations)
    cdef double work = 2e3 * first.tubes.n * (first.point.left.rows + first.point.right.rows)
    cdef int team = min(team_size(first.tubes.threads, work * count), count)
    cdef PyObject **items = <PyObject **>malloc(count * sizeof(PyObject *))
    if items == NULL:
        out_of_memory()
    try:
        for at in range(count):
            items[at] = <PyObject *><Iteration?>iterations[at]
            if (<Iteration>items[at]).given == NULL or (<Iteration>items[at]).has_mask:
                team = 1  # it calls back into Python
        if team == 1:
            for at in range(count):
                with nogil:
                    (<Iteration>items[at]).plan(ALL_LANES)
        else:
            for at in prange(count, nogil=True, num_threads=team, schedule="dynamic"):
                (<Iteration>items[at]).plan(threadid())
    finally:
        free(items)
