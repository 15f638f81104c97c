"""Containers' limits on memory and processors, and threads bound to cores."""

import numpy as np
import pytest
from scripts import CORES, run, two_cores

import nsgp
from nsgp.machine import cgroups

openmp = pytest.mark.skipif(not nsgp.build_info()["openmp"], reason="needs OpenMP")
TOP = "/sys/fs/cgroup"
UNLIMITED = "9223372036854771712"


def mount(point=TOP, top="/", controllers=None):
    kind = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw"
    return f"30 20 0:26 {top} {point} rw,relatime shared:4 - {kind}\n"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stand a folder in for the root of the file system."""

    def make(groups, mounts, files):
        listings = {"/proc/self/cgroup": groups, "/proc/self/mountinfo": mounts}
        for name, text in (listings | {f"{TOP}/{k}": v for k, v in files.items()}).items():
            if text is not None:
                (tmp_path / name[1:]).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name[1:]).write_bytes(f"{text}\n".encode("latin-1"))

    def redirected(path, mode):
        return open(tmp_path / path.relative_to("/"), mode)

    monkeypatch.setattr(cgroups, "open", redirected, raising=False)
    return make


MEMORY = {
    "container": ("0::/", mount(), {"memory.max": 500}, 500),
    "no limit": ("0::/a", mount(), {"a/memory.max": "max"}, None),
    "ancestor": (
        "0::/a/b/c",
        mount(),
        {"a/memory.max": 900, "a/b/memory.max": 500, "a/b/c/memory.max": 700, "d/memory.max": 1},
        500,
    ),
    "subtree mounted": (
        "4:memory:/docker/x/job",
        mount(f"{TOP}/memory", "/docker/x", "memory"),
        {"memory/job/memory.limit_in_bytes": 500, "memory/memory.limit_in_bytes": UNLIMITED},
        500,
    ),
    "hidden ancestor": (
        "4:memory:/x",
        mount(f"{TOP}/memory", "/x", "memory"),
        {"memory/memory.stat": "rss 4\nhierarchical_memory_limit 500\ntotal_rss 4"},
        500,
    ),
    "hybrid": (
        "5:cpu:/other\n4:memory:/a\n0::/b",
        mount(f"{TOP}/unified") + mount(f"{TOP}/memory", "/", "memory"),
        {"memory/a/memory.limit_in_bytes": 500, "memory/other/memory.limit_in_bytes": 1},
        500,
    ),
    "namespace": ("0::/", mount(top="/../.."), {"memory.max": 500}, 500),
    "another's subtree": ("0::/ab", mount(top="/a"), {"memory.max": 500}, None),
    "outside the namespace": ("0::/../b", mount(), {"memory.max": 500}, None),
    "odd names": ("0::/a:b c", mount(rf"{TOP}/x\040y"), {"x y/a:b c/memory.max": 500}, 500),
    "no listings": (None, None, {"memory/memory.limit_in_bytes": 500}, 500),
    "odd listings": ("\xff\n::\n0::/a", "\xff - cgroup2\n", {"a/memory.max": 500}, 500),
    "odd files": (
        "0::/a/b/c/d",
        mount(),
        {"memory.max": 500, "a/memory.max": "", "a/b/memory.max": "\xff", "a/b/c/memory.max/x": 1},
        500,
    ),
}
V1 = mount(f"{TOP}/set", "/", "cpuset") + mount(f"{TOP}/both", "/", "cpu,cpuacct")
QUOTA = {
    "whole": ("0::/", mount(), {"cpu.max": "200000 100000"}, 2),
    "fraction": ("0::/", mount(), {"cpu.max": "125000 50000"}, 3),
    "below one": ("0::/", mount(), {"cpu.max": "1000 100000"}, 1),
    "no limit": ("0::/", mount(), {"cpu.max": "max 100000"}, None),
    "no period": ("0::/", mount(), {"cpu.max": "100000 0"}, None),
    "ancestor": ("0::/a/b", mount(), {"a/cpu.max": "3 1", "a/b/cpu.max": "8 1"}, 3),
    "version 1": (
        "3:cpu,cpuacct:/a\n2:cpuset:/b",
        V1,
        {"both/a/cpu.cfs_quota_us": 400000, "both/a/cpu.cfs_period_us": 100000},
        4,
    ),
    "version 1, no limit": (
        "3:cpu,cpuacct:/",
        V1,
        {"both/cpu.cfs_quota_us": -1, "both/cpu.cfs_period_us": 100000},
        None,
    ),
}


@pytest.mark.parametrize("case", MEMORY)
def test_memory_limit(system, case):
    system(*MEMORY[case][:3])
    assert cgroups.memory_limit() == MEMORY[case][3]


@pytest.mark.parametrize("case", QUOTA)
def test_cpu_quota(system, case):
    system(*QUOTA[case][:3])
    assert cgroups.cpu_quota() == QUOTA[case][3]


def test_a_request_beyond_the_limit_is_refused(system):
    system("0::/job", mount(), {"job/memory.max": 500_000_000})
    with pytest.raises(nsgp.TooLargeError, match=r"may use 0\.5 GB"):
        nsgp.Exact().bind(np.random.default_rng(0).uniform(size=(10_000, 2)))


ONE_PROCESSOR = """
import builtins, ctypes, importlib.util, io, pathlib
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits

def limited(path, *args, real=open, **kwargs):
    return io.BytesIO(b"1 1") if str(path).endswith("cpu.max") else real(path, *args, **kwargs)

builtins.open = limited
if os.environ.get("STARTED"):  # as when another library shares nsgp's OpenMP runtime
    folder = pathlib.Path(importlib.util.find_spec("nsgp").origin).parent
    ctypes.CDLL(str(next(folder.glob("_ext/cpu.*.so")))).omp_get_max_threads()
import nsgp, oracles, scipy.linalg

SGV = nsgp.SGV  # other libraries start threads of their own as they load

def count():
    return nsgp.build_info()["threads"]

def threads_started():
    coords, z, fields = oracles.random_problem(9001)
    before = set(os.listdir("/proc/self/task"))
    SGV().bind(coords).value_and_grad(z, fields)
    return len(set(os.listdir("/proc/self/task")) - before)

with ThreadPoolExecutor(1) as thread:
    found = [count(), thread.submit(count).result(), thread.submit(threads_started).result() > 0]
others = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "openmp"]
with threadpool_limits(os.cpu_count() + 1, "openmp"):
    found.append(count() - os.cpu_count())
print((found, os.environ.get("OMP_NUM_THREADS"), others))
"""


@openmp
@two_cores
@pytest.mark.parametrize("started", ["", "1"], ids=["first", "after another library"])
def test_a_quota_holds_in_every_thread_unless_a_limit_is_set(tmp_path, started):
    found, variable, others = run(tmp_path, ONE_PROCESSOR, OMP_NUM_THREADS=None, STARTED=started)
    assert (found, variable) == ([1, 1, False, 1], None)
    assert others.count(len(CORES)) == len(others) - (not started)


@openmp
@two_cores
def test_omp_num_threads_beats_a_quota(tmp_path):
    assert run(tmp_path, ONE_PROCESSOR, OMP_NUM_THREADS="2")[:2] == ([2, 2, True, 1], "2")


BOUND = """
from concurrent.futures import ThreadPoolExecutor
{before}
import nsgp, oracles
from nsgp.machine.parallel import Pool
{after}

def cores(_, caller=os.getpid()):
    coords, z, fields = oracles.random_problem(9001)
    nsgp.NNGP().bind(coords).log_density(z, fields)
    threads = [0] if os.getpid() == caller else map(int, os.listdir("/proc/self/task"))
    return sorted(set.intersection(*map(os.sched_getaffinity, threads)))

own, found = cores(None), []
for executor in (None, ThreadPoolExecutor(2)):
    with Pool(None, executor, 2) as pool:
        pool.spread(2)
        found += [each for _, each in pool.map(cores, [()] * 2)]
assert cores(None) == own
print((own, found))
"""
LISTED = {"GOMP_CPU_AFFINITY": " ".join(map(str, CORES))}
TASKSET = f"os.sched_setaffinity(0, {CORES[:1]})"


@openmp
@two_cores
@pytest.mark.parametrize(
    ("variables", "before", "after", "expected"),
    [
        ({"OMP_PROC_BIND": "true"}, "", "", CORES),
        ({"OMP_PLACES": "threads"}, "import pykdtree.kdtree", "", CORES),
        (LISTED, TASKSET, "", CORES[:1]),
        ({"OMP_PROC_BIND": "spread"}, "", TASKSET, CORES[:1]),
    ],
    ids=["bound", "bound by another library", "taskset", "later taskset"],
)
def test_bound_workers_have_the_users_cores(tmp_path, variables, before, after, expected):
    script = BOUND.format(before=before, after=after)
    own, found = run(tmp_path, script, OMP_NUM_THREADS="4", **variables)
    assert found == [expected] * 4
    # The caller's own executors inherit this mask.
    assert own == expected or "pykdtree" in before
