"""Compiled building blocks that the engines share.

jit          how functions are compiled and cached
bundle       named arrays and numbers, passed as one pointer
plugs        kernels that an engine calls by address, so that each is compiled only when a model needs it
memory       alignment, prefetching and scratch arrays
bits         counting them
streams      keyed random streams
samplers     normal, gamma, Poisson and binomial draws
broods       negative binomial and Poisson broods, a block at a time
exponential  an exp that vectorises
programs     formulas, run over a block of individuals
intervals    bounds on a formula over ranges of its variables
field        competition through a trait kernel in O(N)
mesh         competition in continuous space in O(N)
terrain      placing, moving and counting individuals there
cells        finding their neighbours
splines      depositing on a grid, and reading from it
moments      summaries of trait values, merged over blocks
"""

BLOCK = 512  # individuals that are handled together and share a random stream; changing it changes every run
