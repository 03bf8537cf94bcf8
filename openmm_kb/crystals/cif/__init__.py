"""From a crystallographic file to a cell of whole molecules."""
