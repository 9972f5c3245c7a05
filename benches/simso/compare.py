"""Compare `scx_llzl sim` with SimSo under global EDF: schedules, speed and scaling.

Usage: compare.py PATH_TO_SCX_LLZL. It fails if any job finishes at different times in the two.
"""

import contextlib
import csv
import io
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from typing import Any

from simso.configuration import Configuration  # type: ignore[import-not-found]
from simso.core import Model  # type: ignore[import-not-found]

PROGRAM = sys.argv[1]
CPUS = 4
MS = 1_000_000
# SimSo takes milliseconds as floats, and multiples of this many nanoseconds are exact in them.
GRAIN = MS // 64
UNITS = {"ns": 1, "us": 1_000, "ms": MS, "s": 1_000 * MS}


@dataclass
class Task:
    """A periodic task whose deadline is its period. Times are nanoseconds."""

    name: str
    release: int
    wcet: int
    period: int


def nanoseconds(cell: str) -> int:
    number = cell.rstrip("nums")
    return int(number) * UNITS[cell[len(number) :]]


def generate(load: float, index: int) -> list[Task]:
    """16 tasks by UUniFast, with periods from 1 to 100 ms."""
    arguments = ["experiment", "periodic", f"--at={load}", f"--workload={index}"]
    table = subprocess.check_output([PROGRAM, *arguments], text=True)
    return [
        Task(row["name"], 0, nanoseconds(row["wcet"]), nanoseconds(row["period"]))
        for row in csv.DictReader(io.StringIO(table))
    ]


def without_ties(tasks: list[Task]) -> list[Task]:
    """Stagger the releases. EDF leaves the order of equal deadlines open, and the two differ."""
    return [
        replace(task, release=index * GRAIN, wcet=max(task.wcet // GRAIN, 1) * GRAIN)
        for index, task in enumerate(tasks)
    ]


def run_simso(tasks: list[Task], duration: int) -> tuple[list[Any], float]:
    """Return the jobs, and the CPU seconds that the simulation alone took."""
    setup = Configuration()
    setup.cycles_per_ms = MS
    setup.duration = duration
    setup.scheduler_info.clas = "simso.schedulers.EDF"
    for cpu in range(CPUS):
        setup.add_processor(name=f"cpu{cpu}", identifier=cpu)
    for index, task in enumerate(tasks):
        setup.add_task(
            name=task.name,
            identifier=index,
            abort_on_miss=False,
            activation_date=task.release / MS,
            wcet=task.wcet / MS,
            deadline=task.period / MS,
            period=task.period / MS,
        )
    model = Model(setup)
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        model.run_model()
    seconds = time.process_time() - began
    return [job for task in model.task_list for job in task.jobs], seconds


def run_ours(tasks: list[Task], duration: int, *flags: str) -> tuple[Any, float, int]:
    """Return the outcome, the whole process's CPU seconds, and its peak memory in kB."""
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as table:
        table.write("name,release_ns,wcet_ns,deadline_ns,period_ns\n")
        for task in tasks:
            row = (task.name, task.release, task.wcet, task.period, task.period)
            print(*row, sep=",", file=table, flush=True)
        command = ["/usr/bin/time", "--format=%U %S %M", PROGRAM, "sim", table.name]
        command += [f"--cpus={CPUS}", f"--duration={duration}ns", "--json", *flags]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    user, system, memory = done.stderr.split()[-3:]
    return json.loads(done.stdout)["results"][0], float(user) + float(system), int(memory)


def agreement() -> bool:
    duration = 300 * MS
    sets = [generate(load, index) for load in (0.6, 0.9, 1.1) for index in range(10)]
    compared = differing = 0
    for tasks in map(without_ties, sets):
        log = run_ours(tasks, duration, "--policy=edf", "--jobs")[0]["job_log"]
        ours = {(job["task"], job["release_ns"]): job["finish_ns"] for job in log}
        theirs = {
            (job.task.name, round(job.activation_date * MS)): job.end_date or duration
            for job in run_simso(tasks, duration)[0]
        }
        # SimSo stops at the duration, so all later finishes count as equal.
        compared += len(ours)
        differing += sum(min(end, duration) != theirs.get(job) for job, end in ours.items())
    print(f"agreement: {differing} of {compared} finish times differ, in {len(sets)} sets")
    return differing == 0


def speed(tasks: list[Task]) -> None:
    """Each rate is the best of three runs."""
    runs = (run_simso(tasks, 3_000 * MS) for _ in range(3))
    theirs = max(len(jobs) / seconds for jobs, seconds in runs)
    print(f"speed: SimSo edf {theirs:,.0f} jobs/s")
    for policy in ("edf", "llzl-plus"):
        ours = (run_ours(tasks, 1_000_000 * MS, f"--policy={policy}") for _ in range(3))
        rate = max(outcome["jobs"] / seconds for outcome, seconds, _ in ours)
        print(f"speed: sim {policy} {rate:,.0f} jobs/s, {rate / theirs:.0f} times SimSo")


def scaling(tasks: list[Task]) -> None:
    """The short time is the mean of ten runs, so that both meet as much of the host's noise."""
    for duration, count in ((1_000_000 * MS, 10), (10_000_000 * MS, 1)):
        runs = [run_ours(tasks, duration, "--policy=edf") for _ in range(count)]
        outcome, memory = runs[0][0], max(run[2] for run in runs)
        seconds = sum(run[1] for run in runs) / count
        print(f"scaling: {outcome['jobs']:,} jobs in {seconds:.2f} s and {memory:,} kB")


if __name__ == "__main__":
    agrees = agreement()
    speed(generate(0.8, 0))
    scaling(generate(0.8, 0))
    sys.exit(0 if agrees else 1)
