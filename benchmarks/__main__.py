"""Measure trisplit beside its peers. Run nothing else meanwhile."""

import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

MODULES = ["ablation", "completion", "cones", "costs", "crossed", "decisions", "fits", "mandates", "models", "nearest"]
MODULES += ["portfolios", "programs", "reading", "recommenders", "clicks", "specialists", "sums"]
RACES = ["dnn", "correlation", "small", "large", "frontier", "factors", "scenarios", "measures", "movielens", "sums"]
RACES += ["lasso", "lasso_path", "logistic", "deconvolution", "trend", "graphical", "denoising", "tall", "long_table"]
RACES += ["groups", "tasks", "slope", "text", "tall_fits", "poisson", "cross_validation", "isotonic", "transport"]
RACES += ["control", "wordings", "theta", "designs", "few_assets", "backtests", "ratios"]
STUDIES = ["crossed", "programs", "sdplib", "large_theta", "models", "mandates", "predictions", "tables", "ablation"]
STUDIES += ["growth", "startup", "clicks", "everyone"]
PACKAGES = ["trisplit", "numpy", "scipy", "scs", "piqp", "osqp", "daqp", "cvxpy", "copt", "pyproximal", "statsmodels"]
PACKAGES += ["celer", "scikit-learn", "scikit-image", "skfolio", "scikit-surprise", "cmfrec", "skglm", "sortedl1"]
PACKAGES += ["clarabel", "pyscipopt", "implicit"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that reproduce.download filled")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--threads", default="1", help="BLAS threads, the same for every solver")
    parser.add_argument("--only", nargs="+", choices=RACES + STUDIES, default=RACES + STUDIES)
    options = parser.parse_args()
    # This must come before NumPy is loaded.
    os.environ.update(dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], options.threads))

    from benchmarks import harness
    from reproduce.common import markdown
    from reproduce.data import MissingDataError

    parts = {}
    for module in (importlib.import_module(f"benchmarks.{name}") for name in MODULES):
        parts |= {name: getattr(module, name) for name in RACES + STUDIES if callable(getattr(module, name, None))}
    options.out.mkdir(parents=True, exist_ok=True)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {options.threads} thread(s), Python {platform.python_version()}"
    )
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES), end="\n\n")
    status = 0
    for name in options.only:
        try:
            text = (
                markdown(harness.HEADER, parts[name](options.data))
                if name in RACES
                else parts[name](options.data, options.out)
            )
        except MissingDataError as error:
            harness.note(f"Skipped {name}: {error}")
            status = 2
            continue
        (options.out / f"benchmark-{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
