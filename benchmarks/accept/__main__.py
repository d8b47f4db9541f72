"""Check the papers' figures: python -m benchmarks.accept [NAME ...]. Exits 1 on a miss."""

import argparse
import importlib
import pkgutil
import sys

import jax

import jaxevo as je
from benchmarks import accept

if __name__ == "__main__":
    known = [module.name for module in pkgutil.iter_modules(accept.__path__)]
    known = [name for name in known if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--layout", default="auto", help="see jaxevo.layout")
    options = parser.parse_args()
    names = options.names or known
    if unknown := set(names) - set(known):
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    jax.config.update("jax_enable_x64", True)
    missed = False
    with je.layout(options.layout):
        for name in names:
            print(f"\n| {name} | published | measured | accepted | |\n" + "| --- " * 5 + "|")
            for row in importlib.import_module(f"benchmarks.accept.{name}").rows():
                print(
                    "|", " | ".join([*row[:4], "ok" if row.passed else "MISSED"]), "|", flush=True
                )
                missed |= not row.passed
    sys.exit(missed)
