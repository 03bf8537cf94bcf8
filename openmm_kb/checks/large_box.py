"""A box in which the faults of GPU platforms show: large, triclinic, and with molecules across its edges."""

import numpy as np
import openmm
from openmm import app
from scipy.spatial.transform import Rotation

from openmm_kb.core.units import Floats

CUTOFF = 0.7  # nm
BOX = np.array([[4.4, 0, 0], [0.6, 4.0, 0], [-0.8, 0.5, 4.0]])
_SITES = (11, 10, 10)  # 3,300 atoms: CUDA and HIP keep no neighbour list for under 3,000
_WATER = np.array([[0, 0, 0], [0.09572, 0, 0], [-0.02399872, 0.09266272, 0]])


class LargeBox:
    """Rigid TIP3P water at half its density, on a lattice that is centred on a corner of the box.

    The first eight molecules are a cube around that corner, so a GPU wraps them to eight different corners. They
    are the solutes, with the residue name CUB and a deeper Lennard-Jones well.
    """

    solutes = tuple(range(24))  # their atoms

    def __init__(self) -> None:
        cells = np.array(list(np.ndindex(*_SITES))) - np.array(_SITES) // 2
        in_cube = np.isin(cells, (-1, 0)).all(axis=1)
        cells = np.vstack([cells[in_cube], cells[~in_cube]])
        self._sites = (cells + 0.15) / _SITES @ BOX
        self.box, self.positions = BOX, self.jumped(0)
        self.topology = app.Topology()
        chain = self.topology.addChain()
        for index in range(len(cells)):
            residue = self.topology.addResidue("CUB" if index < 8 else "HOH", chain)
            oxygen = self.topology.addAtom("O", app.element.oxygen, residue)
            for name in ("H1", "H2"):
                self.topology.addBond(oxygen, self.topology.addAtom(name, app.element.hydrogen, residue))
        self.topology.setPeriodicBoxVectors(BOX)

    def jumped(self, number: int) -> Floats:
        """The positions for 0. For any other number the molecules change places, so that no old pair is of use."""
        sites = np.random.default_rng(number).permutation(self._sites) if number else self._sites
        return (sites[:, None] + _WATER @ Rotation.random(len(sites), number).as_matrix()).reshape(-1, 3)

    def system(self, *, pme: bool = False) -> openmm.System:
        """With a reaction field, or with PME on a grid that every platform takes as it is."""
        system = app.ForceField("tip3p.xml").createSystem(
            self.topology, app.PME if pme else app.CutoffPeriodic, CUTOFF, removeCMMotion=False
        )
        (force,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
        force.setUseDispersionCorrection(False)
        if pme:
            force.setPMEParameters(3.0, 32, 32, 32)
        for oxygen in self.solutes[::3]:
            charge, sigma, epsilon = force.getParticleParameters(oxygen)
            force.setParticleParameters(oxygen, charge, sigma, 2 * epsilon)
        return system
