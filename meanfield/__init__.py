"""The limits of a model, and their analysis. Nothing here knows how individuals are simulated.

limits         the ladder: which limits exist, where each applies, and `solve`
averages       Gaussian averages of formulas
moments        abundance, mean and variance under a Gaussian closure, with and without noise
lattice        trait distributions as masses on nodes, and mutation between nodes
selection      growth and crowding on a lattice
densities      the limits `map`, `density` and `spde` of the generations life cycle
noise          demographic noise, exactly and without negative abundance
profiles       trait densities as they are stored
plants         the annual plants' map
coexistence    equilibria, invasion growth rates and isoclines of annual plants
equilibrium    where a limit settles, for any life cycle
establishment  branching-process predictions of an invader's chance
interactions   competition coefficients, selection gradients and coevolution
"""
