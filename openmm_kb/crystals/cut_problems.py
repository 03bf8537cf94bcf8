"""Why the energy of a cut is no surface energy, in the same words on every route."""

from openmm_kb.forces.wolf import Wolf

POLAR = 0.05  # D/nm² in one layer
# α·cutoff. With less, Wolf's sum gets the pressure of a lattice of ions wrong; with more, its long optical waves.
SALT_DAMPING = 2.5
ION = 0.05  # e, the least charge of an ion


def damping_remedy(wolf: Wolf) -> str:
    """For a Wolf sum that is too far from Ewald's."""
    damping = wolf.alpha * wolf.cutoff
    if damping < 0.9 * SALT_DAMPING:
        return f"use a longer coulomb_cutoff or, in a salt, alpha={SALT_DAMPING / wolf.cutoff:.2g}"
    return (
        f"use less damping, such as alpha={min(SALT_DAMPING, 0.85 * damping) / wolf.cutoff:.2g}, and compare the totals"
    )


def polar_problem(dipole: float, where: str) -> str:
    """For a dipole along the normal, in D/nm²."""
    return (
        f"the slab is polar, with a dipole of {abs(dipole):.2f} D/nm² {where}. Its two faces differ, and the energy of "
        "its field grows without limit with its thickness, so a real face reconstructs or gathers charge. γ leaves "
        "that field out, and is only the mean work of parting the two ideal faces; prefer a cut without a dipole"
    )


def negative_problems(lj: float, coulomb: float, gamma: float) -> tuple[str, ...]:
    """From the converged parts of γ and from `gamma`, that with the cutoffs; all in mJ/m²."""
    total = lj + coulomb
    if total < 0 and lj < coulomb:
        return (
            f"γ is negative, {total:.3g} mJ/m², as the two halves repel each other: Lennard-Jones gives {lj:.3g}. "
            "Atoms are too close across the cut for this force field; check the hydrogens, any disorder, and that "
            "the cell is the force field's own and not a compressed one",
        )
    if total < 0:
        return (
            f"γ is negative, {total:.3g} mJ/m², as the two halves repel each other: Coulomb gives {coulomb:.3g}. "
            "Like charges face each other across the cut, as they may at a polar one; check the charges, or take "
            "another cut",
        )
    if gamma < 0:
        return (
            f"γ with the cutoffs is negative, {gamma:.3g} mJ/m², though the total is {total:.3g}: the truncated "
            "potential does not hold this crystal together. Use longer cutoffs and, in a salt, an alpha of about "
            f"{SALT_DAMPING}/coulomb_cutoff",
        )
    return ()
