"""openmm-kb check."""

from typing import Annotated

from typer import Exit, Option


def command(
    platform: Annotated[
        list[str] | None, Option(metavar="NAME", help="Check only this platform; may be repeated.")
    ] = None,
    device: Annotated[
        int | None, Option(metavar="NUMBER", help="Check this device of a GPU platform, counted from 0.")
    ] = None,
    precision: Annotated[
        str | None, Option(metavar="NAME", help="On GPU platforms: single (the default), mixed or double.")
    ] = None,
) -> None:
    """Verify every force, and the GPU plugin, on each platform here, and each GPU against the CPU."""
    from openmm_kb.checks.report import check_platforms

    if check_platforms(platform or (), device, precision).failed:
        raise Exit(1)
