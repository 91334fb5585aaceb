"""Kernels on disk: when they are used, and that nothing about them can spoil a fit."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from common import PLAIN, fit
from jax.experimental.compilation_cache import compilation_cache

import jidid
from jidid.estimands import EXPOSED, Estimand
from jidid.runtime import cache, compiled, loaded


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JIDID_CACHE_DIR", str(tmp_path / "cache"))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "cache" / "kernels"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def compiles(description="double"):
    """Whether fetching a kernel compiled it. Either way it must work."""
    built, x = [], np.arange(3, dtype=np.float32)

    def build():
        built.append(jax.jit(lambda x: 2 * x).lower(x).compile())
        return built[0]

    assert cache.fetch(description, jax.devices()[0], build)(x).tolist() == [0, 2, 4]
    return bool(built)


def test_a_kernel_is_compiled_once_into_a_private_folder(folder):
    assert [compiles(), compiles(), compiles("another")] == [True, False, True]
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (loaded, "digest", lambda: "edited"),
        (cache, "_processor", lambda: "older"),
        (jax, "__version__", "0"),
    ],
)
def test_other_source_versions_or_processors_compile_again(folder, monkeypatch, owner, name, value):
    compiles()
    monkeypatch.setattr(owner, name, value)
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-9] + b"123456789"]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("what", [lambda f: f, lambda f: f.parent, lambda f: next(f.iterdir())])
def test_what_others_can_write_is_not_read(folder, what):
    compiles()
    what(folder).chmod(0o777)
    assert compiles()


@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_full_or_read_only_disk_only_means_compiling(folder, monkeypatch, step):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(step, refuse)
    assert [compiles(), compiles()] == [True, True]
    assert list(folder.iterdir()) == []


def test_writers_at_once_leave_one_whole_entry(folder):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(compiles, ["double"] * 6))
    assert len(list(folder.iterdir())) == 1 and not compiles()


def test_the_least_used_entries_make_room(folder, monkeypatch):
    compiles("first")
    (entry,) = folder.iterdir()
    os.utime(entry, (1, 1))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * entry.stat().st_size)
    assert [compiles(name) for name in ("second", "third", "second", "first")] == [1, 1, 0, 1]


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JIDID_NO_CACHE", "1")
    assert [compiles(), compiles(), folder.parent.exists()] == [True, True, False]


def test_a_tilde_is_the_home_folder(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("JIDID_CACHE_DIR", "~/ours")
    compiles()
    jidid.enable_compilation_cache("~/theirs")
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "home" / "theirs")
    assert len(list((tmp_path / "home" / "ours" / "kernels").iterdir())) == 1
    assert not (tmp_path / "~").exists()


def test_a_setting_that_is_not_held_is_part_of_the_key(folder):
    compiles()
    with jax.softmax_custom_jvp(not jax.config.jax_softmax_custom_jvp):
        assert compiles()
    with jax.explain_cache_misses(True):
        assert not compiles()


def test_the_key_describes_the_code_that_is_loaded(tmp_path):
    """A package of one module stands in for ours. Its file keeps one size and one time."""
    package = tmp_path / "jidid"
    package.mkdir()
    shutil.copy(loaded.__file__, package)
    (package / "__init__.py").write_text(
        "from jidid import loaded\nwith loaded.recording():\n    from jidid import kernel"
    )

    def release(factor):
        source = f"def f(x): return {factor} * (x in {{1, 'a', 'b'}})"
        return f"at = Path('jidid/kernel.py'); at.write_text({source!r}); os.utime(at, (1, 1));"

    def run(before="", after=""):
        program = (
            f"import importlib, os, sys; from pathlib import Path; {before}"
            f"sys.dont_write_bytecode = False; sys.path.insert(0, '.'); import jidid; {after}"
            "print(jidid.kernel.f(1), jidid.loaded.digest())"
        )
        command = [sys.executable, "-I", "-S", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    old = run(release(2))
    assert run(after=release(3)) == old  # it outlives an upgrade
    assert run() == old  # Python takes the old bytecode for the new file's
    shutil.rmtree(package / "__pycache__")
    new = run()
    assert (old[0], new[0]) == ("2", "3") and new[1] != old[1]
    assert run(after="importlib.reload(jidid.kernel);") == ["3"]


def test_a_users_formula_stays_off_the_disk(folder, panel, monkeypatch):
    class Scaled(Estimand):
        def formula(self, cell):
            return cell.mean(1234.5678 * cell.change("outcome"), among=EXPOSED)

    monkeypatch.setattr(compiled, "_entries", type(compiled._entries)())
    fit(panel, method=Scaled(), **PLAIN)
    (moments,) = folder.iterdir()
    assert np.float64(1234.5678).tobytes() not in moments.read_bytes()


@pytest.mark.slow
@pytest.mark.guard
def test_a_later_process_compiles_nothing_and_changes_no_setting(folder):
    program = """
import jax, jidid
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
data = jidid.simulate.staggered(3000, periods=3)
fit = jidid.estimate(data, outcome="outcome", time="time", cohort="cohort", unit="unit")
print(sum("compile_dur" in e for e in events), before == jax.config.values, fit.to_frame()["se"][0])
"""
    first, later = (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
        for _ in "ab"
    )
    assert int(first.stdout.split()[0]) > 0 and later.stderr == ""
    assert later.stdout.split() == ["0", "True", first.stdout.split()[2]]
