"""The `nlctf` command starts here, outside the package, since importing that takes a moment."""

import signal


def main() -> None:
    # Until the command takes over, Ctrl-C has nothing to tidy up, and should show no traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    from nlctf_gpu.cli import main as run

    run()
