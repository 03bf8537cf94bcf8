"""openmm-kb demo."""

from pathlib import Path
from typing import Annotated

from typer import Option

from openmm_kb.cli.options import Out, Platform, Seed


def command(
    out: Out = Path("kb-demo"),
    quick: Annotated[bool, Option("--quick", help="Fewer molecules and a shorter run.")] = False,
    seed: Seed = 1,
    platform: Platform = None,
) -> None:
    """Run liquid benzoic acid without and with the kinetic bias."""
    from openmm_kb.aggregation.bias.compare import compare_bias
    from openmm_kb.builders.build_liquid import build_liquid
    from openmm_kb.cli.bias import show
    from openmm_kb.runs.directory import RunFiles

    RunFiles(out.expanduser()).check_folder("bias")
    count, equilibration, duration = (90, 0.6, 1.0) if quick else (108, 5.0, 10.0)
    print(f"{count} benzoic acid molecules at 350 K; bias window (-20, -15) kJ/mol, every 0.25 ps.", flush=True)
    liquid = build_liquid(
        "benzoic-acid", count, temperature=350, equilibration=equilibration, out=out / "liquid", seed=seed,
        platform=platform,
    )  # fmt: skip
    result = compare_bias(
        liquid.topology, liquid.system, liquid.positions, liquid.box, window=(-20, -15), temperature=350,
        interval=125, duration=duration, timestep=0.002, equilibration=0, frame_time=0.1 if quick else 0.2,
        out=out, seed=seed, workers=1 if quick else None, platform=platform,
    )  # fmt: skip
    show(result, out)
