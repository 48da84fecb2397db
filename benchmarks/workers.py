"""The screening of catherine2022 on one single-threaded worker, and on two.

    python benchmarks/workers.py [POINTS]

Times include starting the workers and loading the compiled kernels.
"""

import json
import os
import sys
import time

from intervals import ONE_THREAD
from pipeline import run


def screen(workers, points):
    from firmfit.estimation.objective import Evaluations
    from firmfit.estimation.search import halton
    from firmfit.estimation.space import Space
    from firmfit.estimation.workers import runner
    from firmfit.progress import Progress
    from firmfit.studies import catalog
    from firmfit.studies.evaluation import MomentFunction

    study = catalog.built_in("catherine2022")
    function, space = MomentFunction.of(study, study.targets), Space(study.bounds)
    cube, start = halton(points, space.size, 0), time.perf_counter()
    with runner(workers) as pool:
        moments = Evaluations(function, space, len(study.targets), pool, Progress())(cube)
    return time.perf_counter() - start, moments.tobytes().hex()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--screen"]:
        print(json.dumps(screen(*map(int, sys.argv[2:]))))
    else:
        os.environ.update(ONE_THREAD)
        count = sys.argv[1] if sys.argv[1:] else "72"
        run(sys.executable, __file__, "--screen", "1", "1")
        one, two = (
            json.loads(run(sys.executable, __file__, "--screen", n, count)[2]) for n in "12"
        )
        print(f"{count} points: {one[0]:.1f} s on one worker, {two[0]:.1f} s on two")
        print(
            f"{one[0] / two[0]:.2f} times as fast; the same moments to the bit: {one[1] == two[1]}"
        )
