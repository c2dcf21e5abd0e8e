"""The board loop in one slot after another, while a host collects there.

python -m benchmarks.slots [--every-slot] [NEIGHBOURS ...]
"""

import argparse

from benchmarks.support.bounds import Bounds
from benchmarks.support.collecting import collect_at

NEIGHBOURS = (2, 5, 8, 12, 16, 20)
FRAME_US = (500, 1400, 3000)
EPOCHS = {2: 6}  # where three hold too few frames


def telling_slots(neighbours):
    """The first two, a middle one and the last two."""
    return sorted({0, 1, neighbours // 2, neighbours - 1, neighbours})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("neighbours", type=int, nargs="*", default=NEIGHBOURS)
    parser.add_argument("--every-slot", action="store_true", help="not just five of each round")
    options = parser.parse_args()
    print("Neighbours  ms a frame   Frames  In slot  Worst slot  Results  Collections  As a slot began")
    with Bounds() as bounds:
        for count in options.neighbours:
            slots = range(count + 1) if options.every_slot else telling_slots(count)
            for frame_us in FRAME_US:
                runs = [collect_at(count, slot, frame_us, EPOCHS.get(count, 3)) for slot in slots]
                total = {name: sum(vars(run)[name] for run in runs) for name in vars(runs[0])}
                worst = min(run.punctual / run.due for run in runs)
                arrived = total["results"] / total["expected_results"]
                print(
                    f"{count:10}{frame_us / 1000:12}{total['due']:9}{total['punctual']:9}{worst:12.1%}"
                    f"{arrived:9.1%}{total['collections']:13}{total['collections_in_slot']:17}",
                    flush=True,
                )
                case = f"{count} neighbours at {frame_us} us"
                bounds.at_least(f"{case}: the worst slot's share of punctual frames", worst, 0.99)
                bounds.at_least(f"{case}: the share of results that reached the cable", arrived, 1)
                bounds.at_most(f"{case}: collections as a slot began", total["collections_in_slot"], 0)
