"""Timing at equal accuracy.

A case supplies ``error(x)``, which knows no solver: the larger of the relative error in the objective and
the relative violation of the constraints. Each peer gets, with hindsight, the loosest setting or the
fewest iterations that pass. trisplit's ready-made solvers get no hindsight: they stop on their own gap.
"""

import ctypes
import multiprocessing
import os
import re
import resource
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Timing:
    name: str
    seconds: float
    megabytes: float
    runs: int = 1


class Enough(Exception):
    """Ends a peer's run from inside its callback."""


def note(message):
    print(message, file=sys.stderr, flush=True)


def _kilobytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def with_peak_memory(run):
    """The output, seconds, and the megabytes that the process grew by (on Linux with glibc; elsewhere NaN)."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _kilobytes("VmRSS")
    except OSError:
        before = None
    started = time.perf_counter()
    output = run()
    seconds = time.perf_counter() - started
    return output, seconds, float("nan") if before is None else (_kilobytes("VmHWM") - before) / 1000


def in_a_process(run, seconds):
    """Its output; ``None`` if it is late, or wants over half the memory. Clarabel has no limit on either."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(False)

    def bounded():
        most = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
        sender.send(run())

    process = context.Process(target=bounded)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def loosest(solve, settings, error, level=1e-6):
    """``solve`` at the first setting whose answer passes; ``None`` if none does."""
    for setting in settings:
        x = solve(setting)
        if x is not None and error(x) <= level:
            return lambda: solve(setting)
    return None


def fewest_iterations(solve, settings, error, most, level=1e-6, every=1):
    """The quickest of the settings, cut off at the first iteration that passes.

    ``solve(setting, iterations, look)`` calls ``look(x)`` after each iteration, unless it is ``None``.
    """
    best, best_seconds = None, float("inf")
    for setting in settings:
        count, checking, passed, started = 0, 0.0, False, time.perf_counter()

        def look(x):
            nonlocal count, checking, passed
            count, now = count + 1, time.perf_counter()
            if now - started - checking > best_seconds:  # noqa: B023
                raise Enough
            passed = count % every == 0 and error(x) <= level
            checking += time.perf_counter() - now
            if passed:
                raise Enough

        try:
            solve(setting, most, look)
        except Enough:
            if passed:
                best, best_seconds = (setting, count), time.perf_counter() - started - checking
    note(f"  best setting and iterations: {best}")
    return best and (lambda: solve(*best, None))


def race(contenders, error, level=1e-6, budget=6.0):
    """Medians of interleaved runs: at least 3, unless one takes over 8 seconds. Every answer is checked."""
    times, memory = {}, {}
    for name, run in contenders.items():
        if run is None:
            note(f"  {name} never reached the accuracy")
            continue
        x, seconds, memory[name] = with_peak_memory(run)
        assert error(x) <= level, f"{name} is off by {error(x):.1e}"
        times[name] = [seconds]
    repeated = [name for name in times if times[name][0] < 8]
    rounds = min(101, max(3, int(budget / (sum(times[name][0] for name in repeated) or budget))))
    for name in repeated:
        times[name].clear()  # That run was the warm-up.
    for _ in range(rounds):
        for name in repeated:
            started = time.perf_counter()
            contenders[name]()
            times[name].append(time.perf_counter() - started)
    timings = {name: Timing(name, statistics.median(ts), memory[name], len(ts)) for name, ts in times.items()}
    note("  " + ", ".join(f"{t.name} {duration(t.seconds)}" for t in timings.values()))
    return timings


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def row(work, timings, peers=None):
    """A line of the table, against the quickest of these peers."""
    ours = timings["trisplit"]
    rivals = [t for t in timings.values() if t is not ours and (peers is None or t.name.startswith(peers))]
    peer = min(rivals, key=lambda timing: timing.seconds)
    speedup, memory = f"{peer.seconds / ours.seconds:.3g}×", f"{ours.megabytes:.0f} / {peer.megabytes:.0f}"
    return [work, duration(ours.seconds), peer.name, duration(peer.seconds), speedup, memory]


HEADER = ["Work", "trisplit", "Peer", "Its time", "Speed-up", "Peak MB, ours / theirs"]
