"""``trisplit solve``."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

import trisplit as ts
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Solving, command
from trisplit.io import writing
from trisplit.io.sdpa import read_sdpa
from trisplit.io.source import Hints, Source


@command
def solve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="In SDPA's sparse format, plain or compressed.")],
    *,
    solving: Solving,
    output: Output,
) -> Report:
    """Solve a semidefinite program: minimise c'x where x1 F1 + ... + xm Fm - F0 is positive semidefinite."""
    writing.check_outputs([file], {"--out": (output.out, writing.TABLES), "--plot": (solving.plot, writing.PLOTS)})
    options = solving.options(output)
    objective, blocks = read_sdpa(Source(file, Hints()))
    result = ts.minimize(objective, **options)
    report, has_point = Report.of(result), result.status not in ("infeasible", "diverged")
    report.add("variables", len(result.x), f"{len(result.x):,}")
    report.add("blocks", blocks, f"{len(blocks):,}, the largest of size {np.abs(blocks).max():,}")
    report.add("violation", result.violation, f"{result.violation:.2g}")
    report.add("x", result.x.tolist() if has_point else None)
    report.add("ray", None if result.ray is None else result.ray.tolist())
    if has_point and output.out:
        writing.write_table(output.out, pd.DataFrame({"x": result.x}, pd.RangeIndex(1, len(result.x) + 1, name="i")))
    if has_point and solving.plot:
        ts.plot(result, solving.plot)
    return report
