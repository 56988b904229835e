"""What cannot fit in memory is refused before it is allocated."""

import resource
import subprocess
import sys

import pytest

from nnsembed import limits, parallel
from nnsembed.errors import DataError

GIB = 1 << 30


def pretend(files, folder, monkeypatch):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_PROC", folder)
    monkeypatch.setattr(limits, "_CGROUPS", folder)


@pytest.mark.parametrize(
    ("membership", "quotas", "threads"),
    [
        ("0::/jobs/7", {"jobs/7/cpu.max": "max 100000", "jobs/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("3:cpu,cpuacct:/a", {"cpu/cpu.cfs_quota_us": 400000, "cpu/cpu.cfs_period_us": 100000}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_the_default_threads_follow_a_cpu_quota(tmp_path, monkeypatch, membership, quotas, threads):
    pretend(quotas | {"self/cgroup": membership}, tmp_path, monkeypatch)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(parallel, "_quota", limits.cpu_quota)
    assert parallel.thread_count(None) == threads


def test_more_than_any_machine_has_is_refused():
    with pytest.raises(DataError, match=r"^big\.npy would take 2\.0 PiB of memory"):
        limits.require_memory(1 << 51, "big.npy")


@pytest.mark.parametrize(
    ("membership", "caps"),
    [
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": GIB}),
        ("0::/", {"memory.max": GIB}),
        ("5:cpu:/a\n4:memory:/jobs", {"memory/jobs/memory.limit_in_bytes": GIB}),
    ],
)
def test_a_control_groups_cap_counts_less_what_is_in_use(tmp_path, monkeypatch, membership, caps):
    files = caps | {"self/cgroup": membership, "self/status": "RssAnon:\t  524288 kB"}
    pretend(files, tmp_path, monkeypatch)
    limits.require_memory(GIB // 2, "it")
    with pytest.raises(DataError, match=r"only 512\.0 MiB is available"):
        limits.require_memory(GIB // 2 + 1, "it")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these")
@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_counts(kind):
    script = (
        "import resource; from nnsembed.limits import require_memory;"
        f"resource.setrlimit({kind}, ({GIB}, {GIB})); require_memory({GIB}, 'it')"
    )
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "DataError: it would take 1.0 GiB" in errors
