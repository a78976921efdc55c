"""A second compiler, from the trace of one chain to machine code for a few chains side by side.

XLA runs a loop for all chains in step, so at every stop of a solve they all wait for the slowest,
and it takes many seconds over a long step. Here a vector register holds one number for each of a
few chains, and those run from start to end on their own. What it cannot take goes to XLA.

`flat` reads the trace, `lowering` turns it into LLVM's text, and `machine` compiles and runs that.
"""
