import subprocess
import sys

import pytest

from napari_gmm_restore.support import resources

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups and ulimit -v are Linux's")
MIB = 2**20
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/job/memory.max": 100 * MIB,
    "sys/fs/cgroup/job/memory.current": 90 * MIB,
    "sys/fs/cgroup/job/memory.stat": f"anon 5\ninactive_file {50 * MIB}\nactive_file {10 * MIB}\n",
    "sys/fs/cgroup/job/cpu.max": "250000 100000",
}
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n1:name=systemd:/other\n",
    "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 100 * MIB,
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": 90 * MIB,
    "sys/fs/cgroup/memory/job/memory.stat": f"total_inactive_file {60 * MIB}\n",
    "sys/fs/cgroup/cpu/job/step/cpu.cfs_quota_us": -1,
    "sys/fs/cgroup/cpu/job/step/cpu.cfs_period_us": 100000,
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": 250000,
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_limits_of_a_parent_cgroup_hold(tmp_path, monkeypatch, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    assert resources.free_memory() == 70 * MIB
    for each, workers in ((MIB, 3), (30 * MIB, 2), (500 * MIB, 1)):
        monkeypatch.setattr(resources, "WORKER_BYTES", each)
        assert resources.default_workers() == workers


def test_a_limit_on_address_space_is_seen():
    code = """
from threading import Thread
from napari_gmm_restore.support.resources import *
spare_address_space()
before, thread = free_memory(), Thread(target=bytearray, args=[4096])
thread.start()
thread.join()
print(before, before - free_memory(), default_workers())
"""
    shell = ["sh", "-c", 'ulimit -v 500000; exec "$0" -c "$1"', sys.executable, code]
    free, for_a_thread, workers = map(int, subprocess.check_output(shell).split())
    assert 0 < free < 500000 * 1024 and workers == 1 and for_a_thread < 64 * MIB
