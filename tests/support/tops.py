"""A made-up molecule and a water in GROMACS's format, and changes to them. The parameters mean nothing."""

import numpy as np

FIELD = """[ defaults ]
1 2 yes 0.5 0.8333
[ atomtypes ]
c3 C 6 12.011 0.0 A 0.34 0.45
os O 8 15.999 0.0 A 0.30 0.71
ho H 1 1.008 0.0 A 0.11 0.06
ow W 8 15.999 0.0 A 0.315 0.64
hw V 1 1.008 0.0 A 0.0 0.0
lp L 0 0.0 0.0 V 0.0 0.0
;types
"""
CHAIN = """[ moleculetype ]
Chain 3
[ atoms ]
1 ho 1 CHN H1 1 0.40
2 os 1 CHN O1 1 -0.62
3 c3 1 CHN C1 1 0.25
4 c3 1 CHN C2 1 0.17 14.027
5 os 1 CHN O2 1 -0.58 15.999
6 ho 1 CHN H2 1 0.38 1.008
;atoms
[ bonds ]
1 2 1 0.097 400000
2 3 1 0.142 270000
3 4 1 0.153 250000
4 5 1 0.142 270000
5 6 1 0.097 400000
[ pairs ]
1 4 1
2 5 1
3 6 1
[ angles ]
1 2 3 1 108 400
2 3 4 1 110 560
3 4 5 1 110 560
4 5 6 1 108 400
[ dihedrals ]
1 2 3 4 1 0 0.7 3
2 3 4 5 9 20 4.9 2
3 4 5 6 1 0 0.7 3
;terms
"""
WATER = """[ moleculetype ]
SOL 2
[ atoms ]
1 ow 1 SOL OW 1 -0.834
2 hw 1 SOL HW1 1 0.417
3 hw 1 SOL HW2 1 0.417
#ifdef FLEXIBLE
[ bonds ]
1 2 1 0.09572 502416
1 3 1 0.09572 502416
[ angles ]
2 1 3 1 104.52 628.02
#else
[ settles ]
1 1 0.09572 0.15139
[ exclusions ]
1 2 3
2 1 3
#endif
"""
END = "[ system ]\nmade up\n[ molecules ]\n"
CHAIN_SHAPE = np.array(
    [[-0.03, 0.09, 0.02], [0, 0, 0], [0.145, 0, 0], [0.2, -0.08, 0.125], [0.34, -0.1, 0.1], [0.39, -0.02, 0.13]]
)
WATER_SHAPE = np.array([[0, 0, 0], [0.09572, 0, 0], [-0.024, 0.09266, 0]]) + np.array([0.1, -0.2, -0.25])


def changed(text, changes):
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    return text


def write_top(path, changes=None, molecules="Chain 1"):
    path.write_text(changed(FIELD + CHAIN + WATER + END, changes or {}) + molecules + "\n")
    return path
