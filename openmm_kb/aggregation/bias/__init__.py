"""The kinetic bias, and runs that compare dynamics without and with it."""
