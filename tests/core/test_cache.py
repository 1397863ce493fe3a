"""Compiled code: the memo, the disk cache, its keys and the timer on a terminal."""

import dataclasses
import enum
import functools
import io
import os
import re
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from tqdm import tqdm

from ginarjax._cli import main
from ginarjax._core.compile import cache, executables, fingerprint, progress
from ginarjax._core.compile.executables import clear_memory, compilations, executable

X = np.array([1.0, 2.0, 4.0])
SHAPES = (jax.ShapeDtypeStruct(X.shape, X.dtype),)
KEY = "a" * 32
#: A module that passes for part of the package.
PROBE_SOURCE = """
import dataclasses, sys, types, typing, equinox as eqx, jax, jax.numpy as jnp
traces = []
class Pair(typing.NamedTuple):
    value: object
    rest: object
class Family(eqx.Module):
    mean: float
    size: object = eqx.field(static=True)
def scale(by, x):
    traces.append(by)
    return Pair(x * by, {"sum": [x.sum(), None]})
def root(ignored, x):
    traces.append(ignored)
    return jnp.linalg.cholesky(jnp.diag(x)).diagonal()
"""
probe = sys.modules["ginarjax._probe"] = types.ModuleType("ginarjax._probe")
exec(PROBE_SOURCE, vars(probe))
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs owners and modes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("GINARJAX_NO_CACHE", raising=False)
    monkeypatch.delenv("GINARJAX_CACHE_MB", raising=False)
    clear_memory()
    probe.traces.clear()
    yield tmp_path / "cache" / "ginarjax"
    assert capfd.readouterr().err == ""


def run(function, *static, arrays=(X,), **options):
    compiled = executable(function, static, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays), **options)
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, compiled(*arrays))


def compilations_needed(by=3):
    """The compilations that a new process would need for the right answer."""
    clear_memory()
    before = compilations()
    np.testing.assert_array_equal(run(probe.scale, by).value, by * X)
    return compilations() - before


def apply(function, *arrays):
    return function(*arrays)


def test_a_hit_neither_traces_nor_compiles(folder):
    settings = dict(jax.config.values)
    assert not folder.exists()
    assert compilations_needed() == 1
    assert executable(probe.scale, (3,), SHAPES) is executable(probe.scale, (3,), SHAPES)
    clear_memory()
    assert compilations_needed() == 0
    result = run(probe.scale, 3)
    assert (type(result), result.value.dtype, result.rest) == (probe.Pair, np.float64, {"sum": [7, None]})
    assert probe.traces == [3]
    assert settings.items() <= jax.config.values.items()


def test_other_processes_share_the_cache(folder):
    script = f"""
import os, platform, sys, types, numpy as np, jax
platform.node = lambda: os.environ["PYTHONHASHSEED"]
from ginarjax._core.compile import executables
assert os.path.exists({str(folder.parent)!r}) == (sys.argv[1] == "0")
probe = sys.modules["ginarjax._probe"] = types.ModuleType("ginarjax._probe")
exec({PROBE_SOURCE!r}, vars(probe))
static = (jax.tree.structure(probe.Family(1.0, frozenset("abcdefg"))),)
shapes = (jax.ShapeDtypeStruct((3,), float),)
with jax.enable_x64(True):
    assert executables.executable(probe.root, static, shapes)(np.array([1.0, 4, 9])).tolist() == [1, 2, 3]
    assert executables.executable(lambda x: x + 1, (), shapes)(np.zeros(3)).tolist() == [1, 1, 1]
assert len(probe.traces) == int(sys.argv[1]) and executables.compilations() == 2 * int(sys.argv[1])
"""
    for cold in "10":
        environment = os.environ | {"PYTHONHASHSEED": cold}
        subprocess.run([sys.executable, "-c", script, cold], env=environment, check=True)


@pytest.mark.parametrize("scale", [probe.scale, lambda by, x: x * by], ids=["the package's", "a user's"])
def test_threads_compile_the_same_code_once_and_other_code_at_once(scale, monkeypatch):
    before = compilations()
    together = threading.Barrier(2, timeout=20)
    compile_alone = jax.stages.Lowered.compile

    def meet(*arguments):
        together.wait()
        return compile_alone(*arguments)

    monkeypatch.setattr(jax.stages.Lowered, "compile", meet)
    with ThreadPoolExecutor(6) as pool:
        compiled = list(pool.map(lambda by: executable(scale, (by,), SHAPES), [1, 1, 1, 2, 2, 2]))
    assert len(set(map(id, compiled))) == compilations() - before == 2


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setenv("GINARJAX_NO_CACHE", "1")
    monkeypatch.setattr(executables, "_MOST_IN_MEMORY", 2)
    for by in (1, 2, 1, 3):
        run(probe.scale, by)
    before = compilations()
    run(probe.scale, 1)
    run(probe.scale, 3)
    assert compilations() == before
    run(probe.scale, 2)
    assert compilations() == before + 1


def test_different_statics_are_told_apart():
    Colour = enum.IntEnum("Colour", "RED GREEN")
    Box = dataclasses.make_dataclass("Box", ["content"], frozen=True)
    long = np.zeros(5000)
    values = [1, 1.0, True, "1", 0.0, -0.0, None, (1,), [1], ((1,),), {1: 1}, np.int64(1), np.float64(1), *Colour]
    values += [long, long.reshape(50, 100), long.astype(int), np.eye(1, 5000, 2500)[0], probe.Pair(1, 1), (1, 1)]
    values += [
        functools.partial(probe.scale, 1),
        functools.partial(probe.scale, 1.0),
        probe.scale,
        probe.root,
        Box(1),
        Box(1.0),
    ]
    values += [lambda: 1, lambda: 2, functools.wraps(probe.scale)(lambda: 3), bytearray(1), bytearray(2)]
    assert len({fingerprint.describe(value) for value in values}) == len(values)
    trees = [jax.tree.structure(probe.Family(0.5, size)) for size in (1, 1.0, True)]
    assert len({fingerprint.describe(tree) for tree in trees}) == 3
    assert not any(fingerprint.describe(tree)[1] for tree in trees)


def test_the_key_follows_the_machine_and_the_settings(monkeypatch):
    def key():
        return fingerprint.key("", jax.devices()[:1])

    keys = [key()]
    with jax.default_matmul_precision("float32"):
        keys.append(key())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(key())
    for part in ("_processor", "libraries"):
        monkeypatch.setattr(fingerprint, part, lambda: "another")
        keys.append(key())
    assert len(set(keys)) == len(keys)


def test_the_key_follows_the_source(monkeypatch, tmp_path):
    assert compilations_needed() == 1
    monkeypatch.setattr(fingerprint, "_PACKAGE", tmp_path)
    monkeypatch.setattr(fingerprint, "source", fingerprint.source.__wrapped__)
    monkeypatch.setattr(fingerprint, "_IMPORTED", time.time() + 100)
    for text in ("a = 1", "a = 2"):
        (tmp_path / "module.py").write_text(text)
        assert [compilations_needed(), compilations_needed()] == [1, 0]
    # An upgrade under a running process: the files are no longer the code that it runs.
    monkeypatch.setattr(fingerprint, "_IMPORTED", time.time() - 100)
    assert fingerprint.source() is None
    assert [compilations_needed(), compilations_needed()] == [1, 0]


USER = """
import equinox as eqx, numpy as np
TABLE = np.zeros(3000)
TABLE[1500] = {table}
def helper(x): return x * {helper}
class Family(eqx.Module):
    def __call__(self, x, y): return helper({argument}) + (x[0] * 0 + TABLE).sum()
"""


def test_an_edit_to_a_users_family_is_noticed():
    edits = [(1, 2, "x", 1), (1, 2, "x", 0), (5, 2, "x", 1), (1, 3, "x", 1), (1, 2, "y", 1)]
    for table, helper, argument, compiles in edits:
        script = {"__name__": "user"}
        before = compilations()
        exec(USER.format(table=table, helper=helper, argument=argument), script)
        result = run(apply, script["Family"](), arrays=(X, -X))
        np.testing.assert_array_equal(result, (X if argument == "x" else -X) * helper + table)
        assert compilations() - before == compiles


@pytest.mark.parametrize(
    "use",
    [
        lambda table, x: table,
        lambda table, x: jax.lax.cond(x[0] > 0, lambda: x[0] * jnp.asarray(table), lambda: jnp.zeros(3000)),
        lambda table, x: jax.lax.fori_loop(0, 1, jax.jit(lambda _, y: y + table), jnp.zeros(3000)),
    ],
    ids=["returned", "in a branch", "in a loop"],
)
def test_a_large_constant_is_noticed_wherever_it_is(use):
    before = compilations()
    for value in (1, 2, 1):
        table = value * np.eye(1, 3000, 1500)[0]
        np.testing.assert_array_equal(run(lambda x, table=table: use(table, x)), table)
    assert compilations() - before == 2


@pytest.mark.parametrize(
    ("read", "edit"),
    [
        ("other.K", "other.K = 3"),
        ("other.f()", "other.f = lambda: 3"),
        ("other.f()", "other.K = 3"),
        ("D['k']", "D['k'] = 3"),
        ("L[0][0]", "L[0][0] = 3"),
        ("A[0]", "A[0] = 3"),
        ("settings.k", "settings.k = 3"),
        ("large[-1]", "large[-1] = 3"),
    ],
)
def test_a_change_in_another_module_or_inside_a_value_is_noticed(read, edit):
    other = types.ModuleType("other")
    exec("K = 2\ndef f(): return K", vars(other))
    script = {"__name__": "user", "other": other, "D": {"k": 2}, "L": [[2]], "A": np.array([2.0])}
    script["large"] = np.full(10**5, 2.0)
    script["settings"] = types.SimpleNamespace(k=2)
    exec(USER.format(table=0, helper=read, argument="x"), script)
    family = script["Family"]()
    np.testing.assert_array_equal(run(apply, family, arrays=(X, X)), 2 * X)
    assert executable(apply, (family,), SHAPES * 2) is executable(apply, (family,), SHAPES * 2)
    exec(edit, script)
    np.testing.assert_array_equal(run(apply, family, arrays=(X, X)), 3 * X)


def test_a_name_bound_anew_is_noticed_in_the_same_process():
    script = {"__name__": "user"}
    exec(USER.format(table=0, helper="FACTOR", argument="x"), script)
    family = script["Family"]()
    for cell, factor in [("FACTOR = 2", 2), ("FACTOR = 3", 3), ("def helper(x): return -x", -1)]:
        exec(cell, script)
        np.testing.assert_array_equal(run(apply, family, arrays=(X, X)), X * factor)
        assert executable(apply, (family,), SHAPES * 2) is executable(apply, (family,), SHAPES * 2)


def test_functions_of_one_name_and_arguments_left_unused_are_told_apart():
    functions = [lambda x, y: x + 1, lambda x, y: y + 1, *(lambda x, y, by=by: x * by for by in (2, 3))]
    for function in functions:
        np.testing.assert_array_equal(run(apply, function, arrays=(X, -X)), function(X, -X))


def test_a_callback_is_not_kept(folder, monkeypatch):
    monkeypatch.setattr(executables.serialize_executable, "serialize", lambda _: (b"", None, None))
    np.testing.assert_array_equal(run(apply, lambda x: jax.pure_callback(np.isnan, x > 0, x)), False)
    assert not list(folder.iterdir())


def test_jaxs_own_cache_does_not_spoil_an_entry(folder, tmp_path):
    from jax.experimental.compilation_cache import compilation_cache

    changes = {"jax_compilation_cache_dir": str(tmp_path / "jax"), "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: jax.config.values[name] for name in changes}
    try:
        for name, value in changes.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        assert compilations_needed() == 1
        assert list((tmp_path / "jax").iterdir())
        next(folder.iterdir()).unlink()
        assert [compilations_needed(), compilations_needed()] == [1, 0]
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


@pytest.mark.parametrize("damage", ["empty", "truncated", "flipped", "swapped", "unloadable"])
def test_a_damaged_entry_is_replaced(folder, damage):
    compilations_needed(2)
    other = next(folder.iterdir())
    compilations_needed()
    (path,) = set(folder.iterdir()) - {other}
    stored = path.read_bytes()
    if damage == "unloadable":
        cache.write(folder, path.stem, b"not a pickle")
    else:
        flipped = stored.replace(b"sum", b"sun")
        damaged = {"empty": b"", "truncated": stored[:-99], "flipped": flipped, "swapped": other.read_bytes()}
        path.write_bytes(damaged[damage])
    assert [compilations_needed(), compilations_needed()] == [1, 0]


@pytest.mark.parametrize("step", ["os.open", "pathlib.Path.replace", "pathlib.Path.mkdir"])
def test_a_full_or_read_only_disk_costs_a_compilation(folder, monkeypatch, step):
    def refuse(*_, **__):
        raise OSError("no room, or no right")

    with monkeypatch.context() as patch:
        patch.setattr(step, refuse)
        assert [compilations_needed(), compilations_needed()] == [1, 1]
    assert not list(folder.glob("*"))


def test_an_unusable_home_costs_a_compilation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for home in (tmp_path / "file", "relative", "~no-such-user/cache"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        assert compilations_needed() == 1
    assert os.listdir(tmp_path) == ["file"]
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda: str(tmp_path / "usual"))
    assert cache.folder(create=True) == tmp_path / "usual" / "ginarjax"


def test_writers_at_once_never_show_half_an_entry(folder):
    cache.folder(create=True)
    payloads = [bytes([i]) * 200_000 for i in range(4)]

    def write_and_read(payload):
        cache.write(folder, KEY, payload)
        return cache.read(folder, KEY)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, payloads * 25)) <= set(payloads)
    assert len(os.listdir(folder)) == 1


@posix
@pytest.mark.parametrize(("part", "mode"), [(".", 0o770), (".", 0o1707), ("..", 0o777), ("../..", 0o775)])
def test_a_folder_open_to_others_is_neither_read_nor_written(folder, part, mode):
    compilations_needed()
    (folder / part).chmod(mode)
    clear_memory()
    assert [compilations_needed(), compilations_needed(4), len(os.listdir(folder))] == [1, 1, 1]


@posix
def test_only_a_sticky_parent_may_be_open(folder):
    folder.parent.mkdir()
    folder.parent.chmod(0o777)
    assert cache.folder(create=True) is None
    assert not folder.exists()
    folder.parent.chmod(0o1777)
    assert cache.folder(create=True) == folder


@posix
def test_a_loose_umask_does_no_harm():
    before = os.umask(0)
    try:
        assert [compilations_needed(), compilations_needed()] == [1, 0]
    finally:
        os.umask(before)


@posix
def test_what_is_anothers_is_neither_read_nor_removed(folder, monkeypatch):
    cache.write(cache.folder(create=True), KEY, b"code")
    monkeypatch.setattr(os, "getuid", lambda: os.geteuid() + 1)
    assert cache.folder() is None
    assert cache.read(folder, KEY) is None
    monkeypatch.setenv("GINARJAX_CACHE_MB", "0")
    cache.write(folder, "b" * 32, b"code")
    assert os.listdir(folder) == [f"{KEY}.kernel"]


@posix
@pytest.mark.parametrize("fault", ["open", "link", "pipe"])
def test_only_a_private_plain_file_is_read(folder, tmp_path, fault):
    cache.write(cache.folder(create=True), KEY, b"code")
    assert cache.read(folder, KEY) == b"code"
    path = folder / f"{KEY}.kernel"
    if fault == "open":
        path.chmod(0o620)
    else:
        moved = path.rename(tmp_path / "moved")
        path.symlink_to(moved) if fault == "link" else os.mkfifo(path, 0o600)
    assert cache.read(folder, KEY) is None


@posix
def test_a_linked_folder_is_judged_by_where_it_is(folder, tmp_path):
    target = tmp_path / "scratch" / "mine"
    for path in (folder.parent, target.parent, target):
        path.mkdir(mode=0o700)
    folder.symlink_to(target)
    assert cache.folder() == target
    target.parent.chmod(0o777)
    assert cache.folder() is None


def test_without_owners_only_the_users_profile_is_trusted(folder, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "elsewhere")
    assert cache.folder(create=True) is None
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    assert [compilations_needed(), compilations_needed()] == [1, 0]


def test_the_least_recently_used_go_and_nothing_else(folder, monkeypatch):
    monkeypatch.setenv("GINARJAX_CACHE_MB", "1")
    cache.folder(create=True)
    (folder / "jax").mkdir()
    for letter in "abc":
        cache.write(folder, letter * 32, bytes(300_000))
    gone = [f"jax/jit_f-{'0' * 64}-cache", f"{KEY}.{'0' * 32}", f"{'b' * 32}.kernel"]
    kept = ["notes.kernel", "jax/notes", f"{'c' * 32}.kernel", f"{KEY}.kernel"]
    for age, name in enumerate([kept[3], *kept[:2], *gone, kept[2]]):
        (folder / name).touch()
        os.utime(folder / name, (age, age))
    (folder / f"{KEY}.{'1' * 32}").touch()
    assert cache.read(folder, KEY)
    cache.write(folder, "d" * 32, bytes(300_000))
    cache.write(folder, "e" * 32, bytes(2_000_000))
    left = {path.relative_to(folder).as_posix() for path in folder.rglob("*")}
    assert left == {*kept, "jax", f"{KEY}.{'1' * 32}", f"{'d' * 32}.kernel"}


@posix
def test_eviction_follows_no_link(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("GINARJAX_CACHE_MB", "0")
    (cache.folder(create=True) / "jax").symlink_to(tmp_path)
    theirs = tmp_path / f"jit_f-{'0' * 64}-cache"
    theirs.write_text("the user's own JAX cache")
    cache.write(folder, KEY, b"code")
    assert theirs.exists()


@pytest.mark.parametrize("setting", [*(f"CACHE_MB={bad}" for bad in ("big", "-1", "nan", "inf")), "NO_CACHE=maybe"])
def test_a_bad_setting_is_named(monkeypatch, setting):
    name, value = f"GINARJAX_{setting}".split("=")
    monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=f"{name} must be .* not '{value}'"):
        compilations_needed()


def test_the_off_switch(folder, monkeypatch):
    for word in ("1", "0", "TRUE", "no", " on", "off", "y", "f"):
        monkeypatch.setenv("GINARJAX_NO_CACHE", word)
        assert cache.is_off() == click.BOOL(word)
    monkeypatch.setenv("GINARJAX_NO_CACHE", "1")
    assert compilations_needed() == 1
    assert not folder.parent.exists()
    monkeypatch.setenv("GINARJAX_NO_CACHE", "")
    assert [compilations_needed(), compilations_needed()] == [1, 0]
    monkeypatch.setenv("GINARJAX_NO_CACHE", "1")
    assert compilations_needed() == 1


def test_the_flag_reaches_threads_and_ends_with_the_command(monkeypatch):
    @click.command()
    def probe():
        with ThreadPoolExecutor(1) as pool:
            raise ValueError(f"off is {pool.submit(cache.is_off).result()}")

    monkeypatch.setitem(main.commands, "probe", probe)
    assert "off is True" in CliRunner().invoke(main, ["--no-cache", "probe"]).output
    assert "GINARJAX_NO_CACHE" not in os.environ
    assert "off is False" in CliRunner().invoke(main, ["probe"]).output


def test_a_refused_option_is_dropped(monkeypatch):
    monkeypatch.setattr(executables, "_refused_options", set())
    monkeypatch.setattr(executables, "_CPU_OPTIONS", {"xla_cpu_no_such": True, "xla_cpu_prefer_vector_width": "wide"})
    assert compilations_needed() == 1


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, pattern):
        deadline = time.monotonic() + 10
        while not re.search(pattern, self.getvalue()):
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


def test_long_work_shows_one_ticking_line_beside_other_bars(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.show_elapsed("Brief"):
        time.sleep(0.05)
    assert terminal.getvalue() == ""
    monkeypatch.setattr(progress, "DELAY", 0.01)
    with tqdm(total=2, desc="Series", leave=False), progress.show_elapsed("Fitting"), progress.show_elapsed("Inner"):
        terminal.wait_for("(?s)Series.*\n\rFitting: 0:00.*Fitting: 0:01")
    assert "Inner" not in terminal.getvalue()
    run(lambda x: terminal.wait_for("Compiling: 0:0") or x)
    assert re.search(r"Compiling: 0:\d\d\r +\r$", terminal.getvalue())


@pytest.mark.parametrize("stream", [io.StringIO(), None])
def test_nothing_is_shown_off_a_terminal(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0)
    with progress.show_elapsed("Fitting"):
        time.sleep(0.05)
    assert stream is None or stream.getvalue() == ""
