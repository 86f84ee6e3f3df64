import signal

import numpy as np
import pytest

from tests.commands import nlctf
from tests.importing.lab import FLAGS, STACK

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="these signals are POSIX's")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_during_an_import_leaves_no_file_and_no_traceback(tmp_path, monkeypatch, name):
    from nlctf_gpu.files import scans

    def signalled(*_):
        assert [file for file in tmp_path.iterdir() if ".part" in file.name]
        signal.raise_signal(number)

    number = getattr(signal, name)
    np.save(tmp_path / "a.npy", STACK)
    monkeypatch.setattr(scans, "write_geometry", signalled)
    before = signal.signal(number, lambda *_: None)  # in place of one that would end the tests
    try:
        outcome = nlctf("import", tmp_path / "a.npy", "--axes", "scvd", *FLAGS, "-o", tmp_path / "a.h5")
    finally:
        signal.signal(number, before)
    assert (outcome.code, outcome.err) == (128 + number, "stopped: no partial file was left\n")
    assert [file.name for file in tmp_path.iterdir()] == ["a.npy"]
