"""The limits in continuous space. They take one trait.

cells      the grid over the habitat, and the founders on it
transport  diffusion, dispersal kernels and neighbourhoods, as positive linear maps
marching   the time loop that all share, with its check of the error
local      the moment equations within a cell
ranges     the limits `moments`, `nonlocal-moments`, `fixed-variance` and `no-variance`
densities  the limits `map` and `density`
plateau    the even state on an endless gradient, and the gradient that ends it
"""
