"""Individuals against limits. Each study returns a `Study`: its arrays, and its findings as plain data.

study          that pair
bands          means over replicates, with a band that holds for all of them at once
scales         the units in which gaps are measured, and the tolerance
zones          continuous space as series to compare
fronts         ranges, their fronts, and the individuals' lag
comparison     one limit against the individuals: gaps, the verdict, and what would decide it
distributions  spread, extinction, distance and Gaussianity
shapes         whole trait distributions, and the distance between them
clusters       their part in a verdict, where a population splits
ladder         the split of a gap into its causes
validate       all limits against one ensemble
orders         errors with their noise, and the power law through them
convergence    errors over sizes or rescales
invasion       the chance that a few founders establish
pairs          that chance for every resident and invader
analysis       the pattern and robustness of a community
assembly       an assembled community as a study
"""
