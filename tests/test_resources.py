import pytest

from nlctf_gpu.support import resources

LIMITS = {
    "version 2": (
        "0::/job/step\n",
        {"job/memory.max": "1", "job/step/memory.max": "max", "job/cpu.max": "50000 100000"},
    ),
    "version 1": (
        "4:memory:/job\n3:cpu,cpuacct:/job\n",
        {
            "memory/job/memory.limit_in_bytes": "1",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("version", LIMITS)
def test_the_limits_of_a_container_count(version, tmp_path, monkeypatch):
    memberships, files = LIMITS[version]
    for name, text in {"memberships": memberships, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_group_settings", resources._group_settings.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (resources.available_memory(), resources.available_cores()) == (0, 1)
