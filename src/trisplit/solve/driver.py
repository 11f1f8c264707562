"""The one loop that runs every engine on every problem."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._errors import ConvergenceWarning, NonFiniteError, OutOfTimeError, warn
from trisplit._linalg import DOUBLE
from trisplit.engines.step import Step
from trisplit.solve.options import Options
from trisplit.solve.progress import progress_bar
from trisplit.solve.report import log, what_ran
from trisplit.solve.result import Iterate, Record, Result, Status

_ROUGH = 0.1  # Errors above this say little about which point is better, or how fast the run closes in.
_AIM = 0.9  # Of tol, so that a test is not made just too early.
_OVERFLOW = 1e150  # The square of a longer move is not a float.
_STALLED = "Could make no more progress"
AT_ROUNDING = " The gap is at the level of rounding, which it is measured against."


@dataclass(slots=True)
class Assessment:
    """The answer that one step gives, and its relative ``error``, which is compared with ``tol``."""

    x: Any
    objective: float | None
    gap: float | None
    error: float
    details: Any = None
    note: str = ""  # For the end of the message.
    infeasibility: float = 0.0  # The part of the error that the constraints make.
    lower_bound: float | None = None


def gap_between(objective: float, lower_bound: float, rounding: float) -> float:
    """For a feasible point. A bound above it by more than ``rounding`` is a contradiction, and proves nothing."""
    if not lower_bound <= objective + rounding:
        return math.inf
    return abs(objective - lower_bound) + 4 * DOUBLE * abs(objective)


class Termination:
    """A problem's stopping test."""

    first_test = 1  # The first iteration at which the test could pass.
    patience = 0.5  # It runs at the latest when the iteration count has grown by this fraction.
    order = 2.0  # At best, its error falls as this power of the residual.
    keeps_step = True  # Whether the step behind the best assessment is worth its memory, for warm starts.

    def assess(self, step: Step, final: bool) -> Assessment:
        """Unless ``final``, an assessment that plainly fails may be an estimate, with ``x`` as ``None``."""
        raise NotImplementedError

    def holds_a_proof(self) -> bool:
        """Whether a ``final`` assessment would pass, on the strength of an earlier step."""
        return False

    def diagnose(self, step: Step, iteration: int) -> tuple[Status, str] | None:
        """The status and cause, if the problem is now seen to have no solution."""
        return None


@dataclass(slots=True)
class Run:
    """How the loop ended. ``step`` and ``assessment`` are missing only if no step was completed."""

    status: Status
    cause: str
    history: list[Record]
    step: Step | None = None
    assessment: Assessment | None = None
    interrupted: bool = False

    def fields(self, options: Options, roles: str, history: list[Record] | None = None) -> dict[str, Any]:
        """The fields of a Result that do not depend on the problem. ``history`` is that of several runs."""
        history = self.history if history is None else history
        return {
            "status": self.status,
            "message": self._message(options),
            "n_iter": len(history),
            "history": history,
            "split": what_ran(history, options, roles),
            "seconds": options.elapsed(),
            "tol": options.tol,
            "_interrupted": self.interrupted,
        }

    def _message(self, options: Options) -> str:
        assessment = self.assessment
        if assessment is None or self.status in (Status.INFEASIBLE, Status.DIVERGED):
            return f"{self.cause}."
        measure = "optimality residual" if assessment.gap is None else "proved gap"
        figure, note = assessment.error, assessment.note
        if assessment.infeasibility >= assessment.error > options.tol:
            measure = "violation of a constraint, times 10,"
        elif assessment.gap is not None and assessment.objective is not None:
            # The error allows for rounding, so it can be far below the gap over the objective.
            figure = max(
                figure,
                assessment.gap / abs(assessment.objective) if assessment.objective else assessment.gap and math.inf,
            )
            note = AT_ROUNDING if figure > options.tol >= assessment.error else note
        reached = f"the relative {measure} is {figure:.1e} (tol = {options.tol:g})"
        if figure > options.tol >= assessment.error:
            reached = f"the proved gap is {assessment.gap:.1e}"
        advice = {
            Status.MAX_ITER: " Raise max_iter, loosen tol, or continue with warm_start.",
            Status.TIME_LIMIT: " Raise time_limit, loosen tol, or continue with warm_start.",
            Status.STOPPED: " Continue with warm_start.",
        }
        if self.cause == _STALLED:
            advice[Status.MAX_ITER] = " Rounding may bar a proof of this tol, as when a problem has no interior."
        return f"{self.cause} after {len(self.history)} iterations: {reached}.{note}{advice.get(self.status, '')}"


class _Schedule:
    """Runs the stopping test only when it could pass."""

    def __init__(self, termination: Termination, tol: float) -> None:
        self._tol, self._patience, self._order = tol, termination.patience, termination.order
        self._deadline, self._promising = termination.first_test, 0.0
        self._last = math.inf, math.inf  # The error and the residual at the last test.

    def is_due(self, iteration: int, step: Step) -> bool:
        return (
            step.worth_testing
            if step.worth_testing is not None
            else iteration >= self._deadline or step.residual < self._promising
        )

    def postpone(self, iteration: int, step: Step, error: float) -> None:
        self._deadline = iteration + max(3, int(self._patience * iteration))
        error, (error_before, residual_before) = min(error, 1.0), self._last
        order, self._last = self._order, (error, step.residual)
        if error < error_before < _ROUGH and 0 < step.residual < residual_before:
            order = min(max(math.log(error / error_before) / math.log(step.residual / residual_before), 1.0), order)
        self._promising = step.residual * (_AIM * self._tol / error) ** (1 / order)


def drive(steps: Iterator[Step], termination: Termination, options: Options) -> Run:
    """Take steps from the engines until the stopping test passes, or something else ends the run."""
    run = Run(Status.MAX_ITER, "Reached max_iter", [])
    schedule, best = _Schedule(termination, options.tol), None
    display = progress_bar(options.tol) if options.progress else contextlib.nullcontext()
    with np.errstate(all="ignore"), display as show:
        try:
            for iteration, step in enumerate(steps, 1):
                assessment = None
                if step.accepted and not step.partial:
                    if not step.residual < _OVERFLOW:
                        raise NonFiniteError("the iterates overflowed; the step or the inertia is too large")
                    # Residuals compare only under one map.
                    if best is None or step.residual <= best.residual or not _same_map(step, best):
                        best = step
                    if schedule.is_due(iteration, step):
                        assessment = termination.assess(step, False)
                        _keep_better(run, step if termination.keeps_step else None, assessment)
                        if assessment.error > options.tol:
                            schedule.postpone(iteration, step, assessment.error)
                run.history.append(_record(iteration, options.elapsed(), step, assessment))
                if show is not None:
                    show(iteration, assessment.error if assessment else None)
                if options.verbose:
                    log(run.history, assessment.error if assessment else None, options)
                ending = _ending(iteration, step, assessment, termination, options)
                if ending is not None:
                    run.status, run.cause = ending
                    break
            else:
                _at_the_last_step(run, best, termination, options.tol)
        except KeyboardInterrupt:
            run.status, run.cause, run.interrupted = Status.STOPPED, "Interrupted", True
        except OutOfTimeError:
            run.status, run.cause = Status.TIME_LIMIT, "Reached the time limit"
        except np.linalg.LinAlgError:  # LAPACK gives up on iterates that have run far off.
            run.cause = _STALLED
        except NonFiniteError as error:
            run.status, run.cause = Status.DIVERGED, f"Diverged at iteration {len(run.history) + 1}: {error}"
        if run.status is not Status.CONVERGED and best is not None and best is not run.step:
            _assess_last(run, best, termination)
    return run


def _at_the_last_step(run: Run, best: Step | None, termination: Termination, tol: float) -> None:
    """The engines can do no more. The test may have been holding back a proof, in the hope of a better one."""
    run.cause = _STALLED
    if best is not None and termination.holds_a_proof():
        run.step, run.assessment = best, termination.assess(best, True)
        if run.assessment.error <= tol:
            run.status, run.cause = Status.CONVERGED, "Converged"


def _same_map(step: Step, other: Step) -> bool:
    return step.step == other.step and step.source is other.source


def _record(iteration: int, seconds: float, step: Step, assessment: Assessment | None) -> Record:
    objective, gap = (None, None) if assessment is None else (assessment.objective, assessment.gap)
    return Record(
        iteration, seconds, step.residual, step.step, step.inertia, step.accepted, objective, gap, step.engine
    )


def _keep_better(run: Run, step: Step | None, assessment: Assessment) -> None:
    if assessment.x is not None and (run.assessment is None or min(assessment.error, _ROUGH) <= run.assessment.error):
        run.step, run.assessment = step, assessment


def _assess_last(run: Run, best: Step, termination: Termination) -> None:
    run.step = run.step or best
    try:
        _keep_better(run, best, termination.assess(best, True))
    except (NonFiniteError, OutOfTimeError, np.linalg.LinAlgError):
        pass  # The earlier assessment stands.
    except KeyboardInterrupt:
        run.interrupted = True


def _ending(
    iteration: int, step: Step, assessment: Assessment | None, termination: Termination, options: Options
) -> tuple[Status, str] | None:
    stop = False
    if options.callback is not None:
        try:
            answer = options.callback(Iterate(iteration, options.elapsed(), step))
            stop = answer is True or answer is np.True_
        except StopIteration:
            stop = True
    if assessment is not None and assessment.error <= options.tol:
        return Status.CONVERGED, "Converged"
    if stop:
        return Status.STOPPED, "Stopped by the callback"
    if iteration >= options.max_iter:
        return Status.MAX_ITER, "Reached max_iter"
    if options.out_of_time():
        return Status.TIME_LIMIT, "Reached the time limit"
    return None if assessment is None else termination.diagnose(step, iteration)


def warn_unless_converged(result: Result) -> None:
    if not result.success:
        warn(result.message, ConvergenceWarning)
