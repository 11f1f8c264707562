"""Run the paper's experiments, and write their figures and tables to a folder."""

import argparse
import sys
from pathlib import Path

from reproduce import data, figure1, figure2, figure3, figure4, table1

EXPERIMENTS = {
    "figure1": (figure1, [f"portfolio/{name}_relatives.csv" for name in data.PORTFOLIOS]),
    "figure2": (figure2, ["movielens/ub.base"]),
    "table1": (table1, [f"suitesparse/{name}.mtx" for name in data.TABLE_1]),
    "figure3": (figure3, [f"suitesparse/{name}.mtx" for name in ("G51", "dolphins", "karate")]),
    "figure4": (figure4, []),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m reproduce", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that reproduce.download filled")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="a few iterations on small parts of the data")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    options = parser.parse_args(arguments)
    try:
        for name in options.only:
            for needed in EXPERIMENTS[name][1]:
                data.located(options.data, needed)
        options.out.mkdir(parents=True, exist_ok=True)
    except (data.MissingDataError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    for name in options.only:
        text = EXPERIMENTS[name][0].experiment(options.data, options.out, options.quick)
        (options.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"## {name}\n\n{text}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
