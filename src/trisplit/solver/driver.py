"""The one loop that runs every method on every problem."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._errors import ConvergenceWarning, NonFiniteError, OutOfTimeError, warn
from trisplit._linalg import DOUBLE
from trisplit.methods.splitting import State
from trisplit.solver.options import Options
from trisplit.solver.progress import progress_bar
from trisplit.solver.result import Iterate, Record, Result, Status

_ROUGH = 0.1  # Errors above this say little about which point is better, or how fast the run closes in.
_AIM = 0.9  # Of tol, so that a look is not made just too early.
_OVERFLOW = 1e150  # The square of a longer move is not a float.
AT_ROUNDING = " The gap is at the level of rounding, which it is measured against."


@dataclass(slots=True)
class Verdict:
    """The answer that one state gives, and its relative ``error``, which is compared with ``tol``."""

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


class Judge:
    """A problem's stopping test."""

    first_look = 1  # The first iteration at which the test could pass.
    patience = 0.5  # It runs at the latest when the iteration count has grown by this fraction.
    order = 2.0  # At best, its error falls as this power of the residual.
    keeps_state = True  # Whether the state behind the best verdict is worth its memory, for warm starts.

    def assess(self, state: State, final: bool) -> Verdict:
        """Unless ``final``, a verdict that plainly fails may be an estimate, with ``x`` as ``None``."""
        raise NotImplementedError

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        """The status and cause, if the problem is now seen to have no solution."""
        return None


@dataclass(slots=True)
class Run:
    """How the loop ended. ``state`` and ``verdict`` are missing only if no evaluation was completed."""

    status: Status
    cause: str
    history: list[Record]
    state: State | None = None
    verdict: Verdict | None = None
    interrupted: bool = False
    newton_steps: int = 0

    def fields(self, options: Options) -> dict[str, Any]:
        """The fields of a Result that do not depend on the problem."""
        return {
            "status": self.status,
            "message": self._message(options),
            "n_iter": len(self.history),
            "history": self.history,
            "seconds": options.elapsed(),
            "tol": options.tol,
            "_interrupted": self.interrupted,
        }

    def _message(self, options: Options) -> str:
        verdict = self.verdict
        if verdict is None or self.status in (Status.INFEASIBLE, Status.DIVERGED):
            return f"{self.cause}."
        measure = "optimality residual" if verdict.gap is None else "proved gap"
        figure, note = verdict.error, verdict.note
        if verdict.infeasibility >= verdict.error > options.tol:
            measure = "violation of a constraint, times 10,"
        elif verdict.gap is not None and verdict.objective is not None:
            # The error allows for rounding, so it can be far below the gap over the objective.
            figure = max(
                figure, verdict.gap / abs(verdict.objective) if verdict.objective else verdict.gap and math.inf
            )
            note = AT_ROUNDING if figure > options.tol >= verdict.error else note
        reached = f"the relative {measure} is {figure:.1e} (tol = {options.tol:g})"
        if figure > options.tol >= verdict.error:
            reached = f"the proved gap is {verdict.gap:.1e}"
        advice = {
            Status.MAX_ITER: " Raise max_iter, loosen tol, or continue with warm_start.",
            Status.TIME_LIMIT: " Raise time_limit, loosen tol, or continue with warm_start.",
            Status.STOPPED: " Continue with warm_start.",
        }
        return f"{self.cause} after {len(self.history)} iterations: {reached}.{note}{advice.get(self.status, '')}"


class _Schedule:
    """Runs the stopping test only when it could pass."""

    def __init__(self, judge: Judge, tol: float) -> None:
        self._tol, self._patience, self._order = tol, judge.patience, judge.order
        self._deadline, self._promising = judge.first_look, 0.0
        self._last = math.inf, math.inf  # The error and the residual at the last look.

    def is_due(self, iteration: int, state: State) -> bool:
        return state.settled if state.newton else iteration >= self._deadline or state.residual < self._promising

    def postpone(self, iteration: int, state: State, error: float) -> None:
        self._deadline = iteration + max(3, int(self._patience * iteration))
        error, (error_before, residual_before) = min(error, 1.0), self._last
        order, self._last = self._order, (error, state.residual)
        if error < error_before < _ROUGH and 0 < state.residual < residual_before:
            order = min(max(math.log(error / error_before) / math.log(state.residual / residual_before), 1.0), order)
        self._promising = state.residual * (_AIM * self._tol / error) ** (1 / order)


def drive(states: Iterator[State], judge: Judge, options: Options) -> Run:
    """Take states from a method until the judge is satisfied or something else ends the run."""
    run = Run(Status.MAX_ITER, "Reached max_iter", [])
    schedule, best = _Schedule(judge, options.tol), None
    display = progress_bar(options.tol) if options.progress else contextlib.nullcontext()
    with np.errstate(all="ignore"), display as show:
        try:
            for iteration, state in enumerate(states, 1):
                verdict = None
                run.newton_steps += state.newton and state.operators.formulation is not None
                if state.accepted and not state.partial:
                    if not state.residual < _OVERFLOW:
                        raise NonFiniteError("the iterates overflowed; the step or the inertia is too large")
                    # Residuals compare only under one map.
                    if best is None or state.residual <= best.residual or not _same_map(state, best):
                        best = state
                    if schedule.is_due(iteration, state):
                        verdict = judge.assess(state, False)
                        _keep_better(run, state if judge.keeps_state else None, verdict)
                        if verdict.error > options.tol:
                            schedule.postpone(iteration, state, verdict.error)
                run.history.append(_record(iteration, options.elapsed(), state, verdict))
                if show is not None:
                    show(iteration, verdict.error if verdict else None)
                ending = _ending(iteration, state, verdict, judge, options)
                if ending is not None:
                    run.status, run.cause = ending
                    break
        except KeyboardInterrupt:
            run.status, run.cause, run.interrupted = Status.STOPPED, "Interrupted", True
        except OutOfTimeError:
            run.status, run.cause = Status.TIME_LIMIT, "Reached the time limit"
        except NonFiniteError as error:
            run.status, run.cause = Status.DIVERGED, f"Diverged at iteration {len(run.history) + 1}: {error}"
        if run.status is not Status.CONVERGED and best is not None and best is not run.state:
            _judge_last(run, best, judge)
    return run


def _same_map(state: State, other: State) -> bool:
    return state.step == other.step and state.operators is other.operators


def _record(iteration: int, seconds: float, state: State, verdict: Verdict | None) -> Record:
    objective, gap = (None, None) if verdict is None else (verdict.objective, verdict.gap)
    return Record(iteration, seconds, state.residual, state.step, state.inertia, state.accepted, objective, gap)


def _keep_better(run: Run, state: State | None, verdict: Verdict) -> None:
    if verdict.x is not None and (run.verdict is None or min(verdict.error, _ROUGH) <= run.verdict.error):
        run.state, run.verdict = state, verdict


def _judge_last(run: Run, best: State, judge: Judge) -> None:
    run.state = run.state or best
    try:
        _keep_better(run, best, judge.assess(best, True))
    except (NonFiniteError, OutOfTimeError):
        pass  # The earlier verdict stands.
    except KeyboardInterrupt:
        run.interrupted = True


def _ending(
    iteration: int, state: State, verdict: Verdict | None, judge: Judge, options: Options
) -> tuple[Status, str] | None:
    stop = False
    if options.callback is not None:
        try:
            answer = options.callback(Iterate(iteration, options.elapsed(), state))
            stop = answer is True or answer is np.True_
        except StopIteration:
            stop = True
    if verdict is not None and verdict.error <= options.tol:
        return Status.CONVERGED, "Converged"
    if stop:
        return Status.STOPPED, "Stopped by the callback"
    if iteration >= options.max_iter:
        return Status.MAX_ITER, "Reached max_iter"
    if options.out_of_time():
        return Status.TIME_LIMIT, "Reached the time limit"
    return None if verdict is None else judge.diagnose(state, iteration)


def warn_unless_converged(result: Result) -> None:
    if not result.success:
        warn(result.message, ConvergenceWarning)
