"""How much each correction, and each pair, raises the error of sound scans.

Run ``python -m experiments.harm SEED ...``. Each seed draws a scan of every kind.
"""

import sys

from experiments.drawing import table
from tests.support.sound import CHOICES, KINDS, harm, sound, tried


def main(seeds):
    rows = []
    for kind in KINDS:
        ratios = []
        for seed in seeds:
            case = sound(kind, seed)
            plain = tried(case)[0]
            ratios += [(harm(case, plain, names), " and ".join(names), seed) for names in CHOICES]
        ratio, names, seed = max(ratios)
        rows.append((kind, f"{ratio:.2f}", names, seed))
    table(["Scan", "The error's largest ratio", "With", "Seed"], rows)


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [0])
