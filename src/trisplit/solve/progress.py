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


@contextlib.contextmanager
def counting_bar(usual: int) -> Iterator[Callable[[str], None]]:
    """Gives a function that counts one more piece of work and describes it. There may be more than ``usual``."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, transient=True) as bar:
        task = bar.add_task("choosing by validation", total=usual)

        def show(description: str) -> None:
            bar.update(task, advance=1, total=max(usual, bar.tasks[0].completed + 2), description=description)

        yield show
