"""The limits of a model, and their analysis. Nothing here knows how individuals are simulated.

limits         the ladder: which limits exist, where each applies, and `solve`
averages       Gaussian averages of formulas
matrices       stacks of small matrices over traits
tendencies     the moment equations, under a Gaussian closure
moments        their solution, and that without variance
moment_noise   their solution with demographic noise
terms          their terms, one by one
lattice        trait distributions as masses on nodes
survey         how wide and how fine a lattice has to be
mutation       mutation between nodes
mating         sex on a lattice, and the hypergeometric model
selection      rates on a lattice
crowding       competition on a lattice, through the trait kernel
densities      the limits `map`, `density` and `spde` of inherited traits
noise          demographic noise, exactly and without negative abundance
profiles       trait densities as they are stored
space          the limits in continuous space, in a package of their own
plants         the annual plants' map
coexistence    equilibria, invasion growth rates and isoclines of annual plants
equilibrium    where a limit settles, for any life cycle
establishment  branching-process predictions of an invader's chance
interactions   competition coefficients, selection gradients and coevolution
dynamics       the moment equations' Jacobian, and the equilibrium that they run to
stability      feasibility, robustness and convergence of a community
patterns       its richness and spacing
assembly       the community that nothing can enter
morphs         the dynamics of its members, and of rare invaders
invaders       branching, and the search for invaders
rest           following equations to a stable rest
"""
