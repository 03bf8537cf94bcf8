"""The built-in crystals: published cells and fractional coordinates, from the Crystallography Open Database."""

from dataclasses import dataclass

from openmm_kb.crystals.cif.stated import Site


@dataclass(frozen=True)
class KnownCrystal:
    space_group: str
    cell: tuple[float, ...]  # nm and degrees
    sites: list[Site]
    temperature: float | None = None
    pressure: float | None = None


def _sites(**by_element: list[tuple[float, float, float]]) -> list[Site]:
    return [Site(f"{symbol}{n}", symbol, xyz) for symbol, rows in by_element.items() for n, xyz in enumerate(rows, 1)]


KNOWN_CRYSTALS = {
    # Schmidt, Yürüdü, Wachsmuth and Ulrich, CrystEngComm 13, 1159 (2011); COD 7210454, public domain.
    "benzoic_acid": KnownCrystal(
        "P 1 21/c 1",
        (0.55, 0.5128, 2.195, 90, 97.37, 90),
        _sites(
            O=[(0.22064, 0.23696, 0.01332), (-0.08982, 0.14031, 0.06505)],
            C=[
                (0.09965, 0.27110, 0.05756),
                (0.18133, 0.47507, 0.10366),
                (0.38488, 0.62730, 0.09740),
                (0.45784, 0.81631, 0.14087),
                (0.33190, 0.85380, 0.18992),
                (0.12901, 0.70271, 0.19618),
                (0.05342, 0.51411, 0.15323),
            ],
            H=[
                (0.4761, 0.6010, 0.0633),
                (0.5985, 0.9026, 0.1357),
                (0.3854, 0.9851, 0.2203),
                (0.0515, 0.7240, 0.2309),
                (-0.0907, 0.4165, 0.1573),
                (0.1813, 0.1220, -0.0151),
            ],
        ),
    ),
    # Form I. Katrusiak, Podsiadło and Budzianowski, Cryst. Growth Des. 10, 3461 (2010); COD 4501702, public domain.
    "benzene": KnownCrystal(
        "P b c a",
        (0.73801, 0.95154, 0.69029, 90, 90, 90),
        _sites(
            C=[(-0.0540, 0.1376, -0.0002), (0.0768, 0.0903, 0.1324), (-0.1300, 0.0454, -0.1282)],
            H=[(-0.0888, 0.2316, -0.0009), (0.1265, 0.1520, 0.2224), (-0.2192, 0.0764, -0.2133)],
        ),
        temperature=295.0,
        pressure=1500.0,
    ),
}
