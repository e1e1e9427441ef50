"""Run benchmarks and print Markdown tables: `python -m benchmarks [--quick] [NAME ...]`."""

import argparse
import os
import pkgutil
import platform
from importlib import import_module
from pathlib import Path


def main() -> None:
    """Run the named benchmarks, or all."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [module.name for module in found if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small cases and short limits")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark {unknown.pop()}; there are {', '.join(known)}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.names or known:
        print(f"\n## {name}")
        header: list[str] = []
        for row in import_module(f"benchmarks.{name}").run(options.quick):
            if list(row) != header:
                header = list(row)
                print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
            print(f"| {' | '.join(map(_cell, row.values()))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "-" if value is None else str(value)


if __name__ == "__main__":
    main()
