import errno
import os
import subprocess
import sys

import pytest

import nlctf_gpu as nl
from nlctf_gpu.files.atomic import atomic_output, check_output


def write(path, text="new", **options):
    with atomic_output(path, **{"overwrite": False} | options) as temporary:
        temporary.write_text(text)


def test_an_output_appears_only_when_it_is_complete(tmp_path):
    with atomic_output(tmp_path / "a.png", overwrite=False) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".png"
        assert not (tmp_path / "a.png").exists()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.png", "new")]


def test_an_existing_output_is_replaced_only_when_asked(tmp_path):
    write(tmp_path / "a", "old")
    with pytest.raises(nl.InputError, match="--overwrite"):
        check_output(tmp_path / "a", overwrite=False)
    write(tmp_path / "a", overwrite=True)
    assert (tmp_path / "a").read_text() == "new"


def test_an_output_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(nl.InputError, match="already exists"), atomic_output(tmp_path / "a", overwrite=False):
        (tmp_path / "a").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


def test_an_interruption_keeps_the_old_output(tmp_path):
    write(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), atomic_output(tmp_path / "a", overwrite=True):
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_replaced(tmp_path, link):
    source = output = tmp_path / "input"
    source.write_text("data")
    if link:
        link(source, output := tmp_path / "link")
    with pytest.raises(nl.InputError, match="is also the input"):
        write(output, overwrite=True, inputs=[tmp_path / "absent", source])
    assert source.read_text() == "data"


@pytest.mark.parametrize(("name", "cause"), [("absent/a", "does not exist"), (".", "is a folder")])
def test_an_impossible_output_is_named(tmp_path, name, cause):
    with pytest.raises(nl.InputError, match=cause):
        check_output(tmp_path / name, overwrite=True)


def test_an_unwritable_folder_is_named(tmp_path):
    tmp_path.chmod(0o500)
    if os.access(tmp_path, os.W_OK):
        pytest.skip("this user may write anywhere")
    with pytest.raises(nl.InputError, match="not writable"):
        check_output(tmp_path / "a", overwrite=False)


def test_a_full_disk_leaves_nothing(tmp_path):
    with pytest.raises(nl.InputError, match="disk is full"), atomic_output(tmp_path / "a", overwrite=False):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert not list(tmp_path.iterdir())


WRITER = """
import sys
from nlctf_gpu.files.atomic import atomic_output
with atomic_output(sys.argv[1], overwrite=True) as temporary:
    temporary.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


def test_the_part_of_a_killed_writer_goes_and_that_of_a_living_one_stays(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path / "a.nii.gz"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        write(tmp_path / "a.nii.gz")
        assert [path.read_text() for path in tmp_path.glob(".*.gz")] == ["half"]
        writer.kill()
    write(tmp_path / "b")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nii.gz", "b"]


def test_the_part_of_an_earlier_release_is_named_and_kept(tmp_path):
    (part := tmp_path / ".a.0123abcd.part.h5").write_text("half")
    with pytest.warns(nl.InputWarning, match=part.name):
        write(tmp_path / "a.h5")
    assert part.exists()


OUT_OF_ROOM = """
import os, resource, numpy as np, nlctf_gpu as nl
geometry = nl.ParallelBeam(1, 32, np.arange(40))
scan = nl.Scan(np.ones((3, 40, 32), "f4"), geometry, valid=np.arange(32) > 0, photons=9)
result = nl.Reconstruction(scan.sinogram, 1, geometry=geometry, history={"change": np.ones(9)})
jobs = [(nl.save, scan, "a.h5"), (nl.save, result, "b.h5")]
jobs += [(nl.export, scan, name) for name in ("a.tif", "a.npy", "a.npz", "a.mat")]
for write, data, name in jobs:
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    write(data, "../" + name)
    for limit in np.linspace(100, os.path.getsize("../" + name) - 1, 20).astype(int):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            write(data, name)
        except nl.InputError as error:
            print(error)
"""


@pytest.mark.slow
def test_a_write_that_really_fails_at_any_point_is_reported_and_leaves_nothing(tmp_path):
    (folder := tmp_path / "out").mkdir()
    done = subprocess.run([sys.executable, "-Bc", OUT_OF_ROOM], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("cannot write") == 6 * 20
    assert not list(folder.iterdir())
