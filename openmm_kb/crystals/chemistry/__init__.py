"""What the atoms of a cell are chemically, and whether their packing is sound."""
