"""Time jidid beside its peers, on the same tables and models, in one run.

    env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE \\
        python scripts/benchmarks/benchmark.py [SECTION ...]

Each tool runs in a fresh process, so a first call includes compiling, with no cache. The tools take
turns, and a warm time is the median of the later calls. No time is reported unless the estimates
agree.
"""

import argparse
import tempfile
from pathlib import Path

import beside_peers
import costs
import speed_page
from benchmark_tools import PEERS, Bench, peer_environment

SECTIONS = beside_peers.SECTIONS | costs.SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--peer-python", help=f"a Python that has {' and '.join(PEERS)}")
    parser.add_argument("--device", help="jidid's platform, such as gpu")
    parser.add_argument("--rounds", type=int, default=3, help="warm calls of each peer")
    parser.add_argument("--write", action="store_true", help="update the manual's page of timings")
    arguments = parser.parse_args()
    sections = arguments.sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    peer = arguments.peer_python
    if peer is None and set(sections) & set(beside_peers.SECTIONS):
        peer = peer_environment()

    page, shown = speed_page.page(), None
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(peer, arguments.device, arguments.rounds, Path(folder))
        for name in sections:
            for grid, key, figures in SECTIONS[name](bench):
                if grid != shown:
                    print(f"\n{grid.text({})}", end="")
                shown = grid
                print(f"| {' | '.join(key + figures)} |", flush=True)
                if arguments.write:
                    page.update({grid: {key: figures}})


if __name__ == "__main__":
    main()
