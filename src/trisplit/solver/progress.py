"""The progress bar that ``progress=True`` asks for, on standard error."""

import contextlib
import math
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(tol: float) -> Iterator[Callable[[int, float | None], None]]:
    """Gives a function of (iteration, error). The bar fills with the digits of accuracy gained."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TextColumn("iteration {task.fields[n]}  {task.description}"), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=-math.log(tol), n=0)

        def show(iteration: int, error: float | None) -> None:
            bar.update(task, n=iteration)
            if error is not None:
                digits = -math.log(min(max(error, tol), 1.0))
                bar.update(task, completed=digits, description=f"error {error:.1e} → {tol:g}")

        yield show
