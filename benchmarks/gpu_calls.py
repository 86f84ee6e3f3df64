"""What one default slice asks of a GPU, counted on the tests' stand-ins for CuPy and ASTRA. No GPU is used.

An operation is a CuPy call that gives the GPU work: arithmetic, a copy or an upload, but no view and no
bare allocation. A launch is of one of our kernels. Downloads and ASTRA's calls also make the host wait.
"""

import argparse
from collections import Counter

import nlctf_gpu as nl
from tests.cuda.counting import TARGETS, count_calls


def main(argv: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--size", type=int, default=512, help="of the thorax; default: 512")
    options.add_argument("--projector", default="auto")
    options.add_argument("--by", choices=("file", "line"), help="also say where each kind comes from")
    arguments = options.parse_args(argv)

    scan = nl.simulate(size=arguments.size, device="cpu")
    result, counts = count_calls(scan, projector=arguments.projector)
    components, iterations = len(result.estimates["spectral_basis"]), result.parameters["iterations"]
    print(f"{arguments.size} pixels, {components} components, {iterations} iterations")
    for kind, by_line in counts.items():
        target = f" (target: at most {TARGETS[kind]})" if kind in TARGETS else ""
        print(f"{kind}: {by_line.total()}{target}")
        if arguments.by:
            places: Counter[str] = Counter()
            for place, count in by_line.items():
                places[place if arguments.by == "line" else place.partition(":")[0]] += count
            for place, count in places.most_common():
                print(f"{count:8d}  {place}")


if __name__ == "__main__":
    main()
