"""openmm-kb check."""

from typing import Annotated

from typer import Exit, Option


def command(
    platform: Annotated[
        list[str] | None, Option(metavar="NAME", help="Check only this platform; may be repeated.")
    ] = None,
) -> None:
    """Verify every force, and the GPU plugin, on each platform here."""
    from openmm_kb.checks.report import check_platforms

    if check_platforms(platform or ()).failed:
        raise Exit(1)
