import pytest

from rpca_cli import resources


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/memory.max": "1000000", "a/b/memory.max": "max", "a/cpu.max": "50 100"}),
        (
            "2:memory:/a\n1:cpu:/a",
            {
                "memory/memory.limit_in_bytes": "1000000",
                "cpu/a/cpu.cfs_quota_us": "50",
                "cpu/a/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_container_limits_count(tmp_path, monkeypatch, groups, files):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")

    assert resources.default_memory_limit() == 500_000
    assert resources.available_cores.__wrapped__() == 1
