# A whole iteration of the default solver, from a gradient to the next tensor to evaluate.
#
# priors/low_rank/descent.py and solve.pxi drive it.

cdef enum:
    REBALANCE_EVERY = 40

cdef enum Reason:
    GOES_ON
    EXACT
    NOISE
    TOLERANCE
    STALLED

cdef tuple REASONS = (None, "exact", "noise", "tol", "stalled")


cdef inline double ratio(double size, double reference) noexcept nogil:
    return size / reference if reference else INFINITY if size else 0


@cython.final
cdef class Iteration(LoweredThreshold):
    """`observe` a fit, then `plan`; evaluate the `trial`; then `accept` or `shorten` it."""

    cdef readonly object tensor  # the trial's, unless the gradient is sparse
    cdef readonly double fall  # of the squared residual, as predicted
    cdef readonly double change  # from the point to the trial, relative
    cdef readonly Py_ssize_t unknowns  # of the trial
    cdef readonly bint is_revised, has_stepped
    cdef Rules owned_rules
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
        self, Rules rules not None, TubeKernel tubes, start, double m, rank, tol, double epsilon,
        seed, has_mask,
    ):
        """`epsilon` is the operator's."""
        if not tubes.is_double:
            raise ValueError("a kernel got float32 tubes; expected float64")
        Spectra.__init__(self, tubes)
        self.stepper, self.kept = QuasiNewton(tubes), FactorAlgebra(tubes)
        self.held, self.owned_rules, self.rules = Spectra(tubes), rules, &rules.settings
        self.m, self.seed, self.has_mask = m, seed, has_mask
        self.bound = rank or min(start.left.shape[1], start.right.shape[1])
        self.seeks_elbow, self.tol = rank is None, -1 if tol is None else tol
        self.drops = np.zeros((self.slices, self.bound + 1), np.intc)
        # Components below this share of the largest are rounding error.
        self.resolution, self.rounding = max(1e-9, 16 * epsilon), 4 * epsilon
        self.level = self.last_fall = self.score_to_beat = INFINITY
        self.scale = self.threshold_scale = self.review_gap = 1
        self.move_to(start)

    def move_to(self, factors):
        self.forget_trial()
        self.hold(self.from_factors(factors))
        self.stepper.point, self.tensor = NULL, None

    cdef int restart_at(self, Pair *a) except -1 nogil:
        """At a pair that another holds."""
        self.forget_trial()
        self.stepper.point = NULL
        return self.hold(a)

    cdef void review_afresh(self) noexcept nogil:
        self.stepper.point, self.next_review = NULL, 0
        self.clear_drops()

    def look_again(self):
        """After the loss has changed."""
        self.review_afresh()
        self.is_lowered, self.score_to_beat = False, INFINITY

    def has_spent_threshold(self, double energy):
        return self.spends_threshold(self.point, energy)

    def lower_threshold(self, is_false=None):
        """True if an attempt begins or goes on. The caller may know if the level `is_false`."""
        if self.is_lowered:
            self.review_afresh()
            return self.next_threshold()
        if is_false is None:
            is_false = self.may_hide_signal(self.point, self.energy)
        if self.start_lowering(self.point, self.energy, is_false):
            self.review_afresh()
        return self.is_lowered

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
        self.gradient = self.left_gradient = NULL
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
        return 0

    cdef int plan_from_all_rows(self) except -1 nogil:
        cdef Revision revision = Revision(NULL, NULL, 0)
        cdef bint is_settled = (
            self.last_fall * self.stiffness <= self.rules.settled_gain * self.energy
        )
        self.find_edges(self.point, self.spread, self.m, self.threshold_share())
        if self.count >= self.next_review:
            self.review_under_mask(SETTLED if is_settled else MOVING, &revision)
            # Reviews thin out while they change nothing.
            self.review_gap = min(2 * self.review_gap, self.rules.longest_review_gap)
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
        cdef double rows = self.block_rows, unknowns = self.dof(self.point)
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
        self.entry_edge = self.threshold_share() * self.mask_edge() if self.has_mask else 0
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
        cdef bint is_known = self.left_gradient != NULL and not self.is_revised
        cdef Spectrum *left = (
            self.copy(self.left_gradient) if is_known else self.times(PLAIN, a.right)
        )
        cdef Spectrum *right = left if a.left == a.right else self.times(ADJOINT_A, a.left)
        self.share = 1
        return -self.stepper.advance(
            self.pair(left, right, a.ranks), stiffness_of(self.stepper.scale)
        )

    cdef int move(self, Revision revision) except -1 nogil:
        cdef Pair *base = self.point if revision.kept == NULL else revision.kept
        self.is_revised, self.added = revision.kept != NULL, revision.added
        if self.stepper.point == NULL or self.is_revised:
            self.stepper.restart(base, min(self.scale, 1 / (1 + self.dof(base) / self.m)))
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
        self.unknowns = <Py_ssize_t>self.dof(self.trial_point)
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
        return sqrt(self.energy) <= max(self.rules.exact_residual, self.rounding) * self.length

    cdef Reason reason_to_stop(self) noexcept nogil:
        if self.tol >= 0:
            return TOLERANCE if self.tol and self.change <= self.tol else GOES_ON
        if self.fits_exactly():
            return EXACT
        cdef double share = self.unknowns / max(1, self.m - self.unknowns)
        cdef double rate = max(min(0.95, ratio(self.fall, self.last_fall)), min(2 * share, 0.7))
        # Under an uneven operator a step sees little of what its weak directions still hold.
        cdef double to_come = self.fall * rate / (1 - rate) * self.stiffness ** 2
        cdef double negligible = min(self.rules.excess_error * share, self.rules.excess_residual)
        return NOISE if to_come <= negligible * self.energy else GOES_ON

    cdef bint may_be_false(self) noexcept nogil:
        return self.stop == NOISE or (self.stop == TOLERANCE and not self.fits_exactly())

    @property
    def reason(self):
        """Why the planned step is the last, or None."""
        return REASONS[<int>self.stop]

    @property
    def may_stop_falsely(self):
        """Whether what the planned stop leaves could be signal."""
        return self.may_be_false()

    def trial(self):
        """Its left and right spectra, and its ranks."""
        if self.trial_point == NULL:
            raise RuntimeError("no step has been planned")
        return self.to_arrays(self.trial_point)

    cdef inline bint harms(self, double value) noexcept nogil:
        return not value + self.penalty <= self.ceiling

    def does_harm(self, double value):
        """Given the loss at the trial."""
        return self.harms(value)

    cdef int shorten_move(self, double value) except -1 nogil:
        """To the parabola's minimum, or further if that is far off."""
        cdef double excess = value + self.penalty - self.ceiling, share = 0.01
        if isfinite(excess):
            share = max(
                0.1 * min(1, sqrt(self.energy / excess)), self.fall / 2 / (excess + self.fall)
            )
        self.share *= min(0.5, share)
        self.stepper.rescale_move(min(0.5, share))
        return self.form_trial()

    def shorten(self, double value):
        self.shorten_move(value)
        if self.tensor is not None:
            self.take_gradient(self.given_array)  # a new tensor: a reader may hold the last one
            self.expand()

    cdef int accept_move(self, double response) except -1 nogil:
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
        self.forget_trial()
        return 0

    def accept(self, double response):
        self.accept_move(response)
        self.fit = self.given_array = None

    cdef Reason stay_put(self) noexcept nogil:
        self.stepper.point = NULL  # under tol=0 the run goes on, from a fresh direction
        self.count += 1
        if self.tol == 0:
            return GOES_ON
        if sqrt(self.energy) <= 25 * self.rounding:
            return EXACT
        return NOISE if self.fall <= self.rules.excess_residual * self.energy else STALLED

    def stay(self):
        """No step along the direction lowers the loss. Returns why to stop, or None."""
        return REASONS[<int>self.stay_put()]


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
