"""The default fit on random scenes with known answers.

python benchmarks/trials.py flow --first 10000 --count 200
python benchmarks/trials.py diffusion --seeds 3,17
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

from scenes import JOBS, Outcome, run

FIGURES: dict[str, Callable[[Outcome], bool]] = {
    "right": lambda outcome: outcome.right,
    "covered": lambda outcome: outcome.covered,
    "wrong in silence": lambda outcome: outcome.wrong_in_silence,
    "right but warned of": lambda outcome: outcome.right and outcome.warned,
}


def verdict(outcome: Outcome) -> str:
    """What is amiss, or nothing."""
    if outcome.wrong_in_silence:
        return "WRONG IN SILENCE"
    faults = ["wrong"] * (not outcome.right) + ["not covered"] * (not outcome.covered)
    return ", ".join(faults + ["warned"] * outcome.warned)


def row(name: str, outcomes: list[Outcome]) -> str:
    """A line of the table: the four figures for some scenes."""
    shares = (sum(map(test, outcomes)) / len(outcomes) for test in FIGURES.values())
    return f"| {name} | {len(outcomes)} | " + " | ".join(f"{share:.1%}" for share in shares) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("--first", type=int, default=10_000, help="tune only on seeds under 1000")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seeds", help="these seeds only, such as 3,17")
    parser.add_argument("--log", type=Path, help="add each outcome here, and skip those it holds")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    seeds = list(map(int, given.seeds.split(",")) if given.seeds else seeds)

    lines = given.log.read_text().splitlines() if given.log and given.log.exists() else []
    logged = {seed: Outcome(*rest) for seed, *rest in map(json.loads, lines)}
    outcomes, start = [], time.process_time()
    for seed in seeds:
        outcomes.append(outcome := logged.get(seed) or run(given.job, seed))
        if given.log and seed not in logged:
            with given.log.open("a") as log:
                print(json.dumps([seed, *map(bool, outcome[:3]), *outcome[3:]]), file=log)
        if verdict(outcome) or given.seeds:
            traits = ", ".join(outcome.traits)
            print(f"{seed}: {verdict(outcome) or 'fine'} [{traits}] {outcome.detail}", flush=True)

    print("\n| trait | scenes | " + " | ".join(FIGURES) + " |\n" + "|---" * 6 + "|")
    for trait in sorted({trait for outcome in outcomes for trait in outcome.traits}):
        print(row(trait, [outcome for outcome in outcomes if trait in outcome.traits]))
    print(row("all", outcomes))
    print(f"\n{time.process_time() - start:.0f} s of processor time")


if __name__ == "__main__":
    main()
