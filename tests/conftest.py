import numpy as np
import pytest
from hypothesis import settings

from tfgd import _core
from tfgd.cli import main
from tfgd.host.threads import ThreadScope

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(
    params=[(name, threads) for name in _core.instruction_sets() for threads in (1, 2)],
    ids=lambda pair: f"{pair[0]}-{pair[1]}",
)
def every_kernel(request):
    """Runs the test on each instruction set, on one thread and on two."""
    name, threads = request.param
    before, work = _core.instruction_set(), _core.set_least_shared_work(0)
    _core.use_instruction_set(name)
    with ThreadScope(threads):
        yield
    _core.use_instruction_set(before)
    _core.set_least_shared_work(work)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        returned = main(line.split())
        printed = capsys.readouterr()
        assert returned == status, printed.err
        assert all(line.startswith("tfgd: ") for line in printed.err.splitlines())
        return printed

    return run
