"""Compiling by XLA: the hints, the layout and the rules that make it quick on a CPU."""
