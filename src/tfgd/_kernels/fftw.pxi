# Runs pyFFTW's plans without the GIL.
#
# pyFFTW offers FFTW.get_fftw_exe() to Cython for this, but its .pxd needs an fftw3.h that the
# wheel lacks. The method is reached through the class's method table instead, once tubes/fftw.py
# has checked that table's layout. With any other layout, the public execute() serves.

ctypedef struct PlanCall:
    void (*execute)(void *, void *, void *) noexcept nogil
    void *plan
    void *source
    void *target

ctypedef struct PlanMethods:
    void *update_arrays
    void *update_arrays_unchecked
    void *execute
    PlanCall (*get_fftw_exe)(PyObject *)


cdef void execute_in_python(void *plan, void *_source, void *_target) noexcept with gil:
    (<object>plan).execute()


cdef PlanCall call_of(plan) except *:
    """Valid while the plan lives."""
    if not plan.has_known_table:
        return PlanCall(execute_in_python, <void *>plan, NULL, NULL)
    methods = <PlanMethods *>PyCapsule_GetPointer(type(plan.plan).__pyx_vtable__, NULL)
    inner = plan.plan
    return methods.get_fftw_exe(<PyObject *>inner)


cdef inline void run_plan(const PlanCall *call) noexcept nogil:
    call.execute(call.plan, call.source, call.target)
